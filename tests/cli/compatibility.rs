//! A registry written by a release opens, whole, in every later one. These values never change.

use crate::support::Project;

fn format_1() -> Project {
    let project = Project::local();
    project.ok(&format!("tar --no-same-owner -xzf '{}/tests/fixtures/format-1.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    project
}

const JOBS: &str = "job,sweep,state,reason,attempts,exit_code,seed
1,grid,done,,1,0,101
2,grid,done,,1,0,102
3,grid,done,,1,0,103
4,grid,done,,1,0,104
5,grid,done,,2,0,105
6,grid,done,,2,0,106
7,grid,failed,exit,2,9,107
8,grid,failed,exit,2,9,108
9,twice,done,,1,0,201
10,twice,done,,1,0,202
11,twice,done,,1,0,203
12,twice,done,,1,0,204
13,twice,done,,1,0,205
14,twice,done,,1,0,206
15,twice,failed,upstream,0,,207
16,twice,failed,upstream,0,,208
18,large,done,,1,0,302
19,study,done,,1,0,401
20,study,done,,1,0,402
21,stopped,cancelled,,1,,501
22,stopped,cancelled,,0,,502
23,later,defined,,0,,601
24,unread,done,,1,0,701
25,unread,done,,1,0,702
";

fn assert_whole(project: &Project) {
    project.ok("qsweep check");
    assert_eq!(project.ok("qsweep jobs --columns job,sweep,state,reason,attempts,exit_code,seed"), JOBS);
    let grid = "job,n,word,square\n1,1,007,1\n2,1,é,1\n3,2,007,4\n4,2,é,4\n5,3,007,9\n6,3,é,9\n";
    assert_eq!(project.ok("qsweep results --sweep grid"), grid);
    assert_eq!(project.ok("qsweep results 14 19 20 24 25 --columns result"), "result\n18\n42\n43\n5\n6\n");
    assert_eq!(project.ok("qsweep results 18 --raw"), project.ok("seq 3000"));
    assert_eq!(project.ok("qsweep logs 18; qsweep logs 25; qsweep logs 5 --attempt 1"), "trace 2\n6\nlog of 3\n");
    let history = &project.json("qsweep show 5")["history"];
    assert_eq!([&history[0]["exit_code"], &history[1]["exit_code"], &history[1]["time"]], [7, 0, 3600]);
    assert_eq!(
        project.ok("qsweep errors --sweep grid"),
        "count,reason,jobs,message\n2,exit,7-8,exit code 9: Error: four\n"
    );
    assert_eq!(
        project.ok("qsweep jobs --tag low --columns job; qsweep note grid"),
        "job\n1\n2\nkey,value\norigin,fixture\n"
    );
}

#[test]
fn format_1_opens_whole_with_its_index_without_it_and_after_gc() {
    let project = format_1();
    assert_whole(&project);
    project.ok("rm .qsweep/index");
    assert_whole(&project);
    project.ok("qsweep gc");
    assert_whole(&project);
}

#[test]
fn work_goes_on_in_a_registry_of_format_1() {
    let project = format_1();
    project.ok("qsweep edit grid -- echo '{\"square\": 16}'");
    project.ok("qsweep retry --fresh-env --state failed && qsweep wait --sweep twice");
    assert_eq!(project.ok("qsweep results 15-16 --columns job,result"), "job,result\n15,32\n16,32\n");
    assert_eq!(
        project.ok("qsweep run --name unread -p n=5..7 -- echo '{{n}}'"),
        "job,n,result\n24,5,5\n25,6,6\n26,7,7\n"
    );
}
