//! Problems, algorithms and the instances that they share.

use serde_json::json;

use crate::support::Project;

const STUDY: &str = r#"
reps = 5
[problem.iris]
seed = 42
command = ["./split", "{{ratio}}", "{{instance.seed}}", "{{instance.path}}"]
params = { ratio = [0.67, 0.9] }
[algorithm.svm]
command = ["./solve", "{{instance.path}}"]
params = { kernel = ["linear", "radial"], cost = [1, 10, 100] }
[algorithm.forest]
command = ["./solve", "{{instance.path}}"]
params = { trees = [10, 50, 100] }
"#;

fn study() -> Project {
    let project = Project::local();
    project.write("study.toml", STUDY);
    project.script(
        "split",
        r#"[ ! -e "broken-$1-$2" ] || exit 1; echo "$1 $2" >> made; echo "{\"r\": $1, \"s\": $2}" > "$3""#,
    );
    project.script("solve", r#"echo $QSWEEP_JOB_ID >> ran; cat "$1""#);
    project
}

#[test]
fn ninety_jobs_share_ten_instances_and_a_later_algorithm_adds_only_its_own() {
    let project = study();
    let rows = project.json("qsweep run --file study.toml");
    assert_eq!(project.ran(), Vec::from_iter(1..=90));
    assert_eq!(project.json("qsweep status")["total"], 90);
    for row in rows.as_array().unwrap() {
        assert_eq!((&row["r"], row["s"].as_u64()), (&row["ratio"], row["rep"].as_u64().map(|rep| 41 + rep)), "{row}");
    }
    let groups = "algorithm,ratio,count,s_mean\nsvm,0.67,30,44\nsvm,0.9,30,44\nforest,0.67,15,44\nforest,0.9,15,44\n";
    assert_eq!(project.ok("qsweep results --group-by algorithm,ratio --columns s"), groups);

    project.write("study.toml", format!("{STUDY}[algorithm.tree]\ncommand = ['./solve', '{{{{instance.path}}}}']"));
    project.ok("qsweep gc && qsweep run --file study.toml");
    assert_eq!(project.ran(), Vec::from_iter(1..=100));
    let instances: String =
        ["0.67", "0.9"].iter().flat_map(|ratio| (42..47).map(move |seed| format!("{ratio} {seed}\n"))).collect();
    assert_eq!(project.ok("LC_ALL=C sort made"), instances);
}

#[test]
fn ids_follow_problem_algorithm_their_parameters_and_the_replicate() {
    let line = "qsweep add --file study.toml && qsweep jobs 1 2 6 16 31 61 90 \
        --columns problem,algorithm,ratio,kernel,cost,trees,rep";
    let expected = "problem,algorithm,ratio,kernel,cost,trees,rep\n\
        iris,svm,0.67,linear,1,,1\n\
        iris,svm,0.67,linear,1,,2\n\
        iris,svm,0.67,linear,10,,1\n\
        iris,svm,0.67,radial,1,,1\n\
        iris,svm,0.9,linear,1,,1\n\
        iris,forest,0.67,,,10,1\n\
        iris,forest,0.9,,,100,5\n";
    assert_eq!(study().ok(line), expected);
}

#[test]
fn an_instance_that_fails_blocks_only_its_jobs_until_a_retry() {
    let project = study();
    project.exits(1, "touch broken-0.9-43; qsweep run --file study.toml");
    let failed = project.ok("qsweep jobs --state failed --group-by ratio,rep,reason --agg count");
    assert_eq!(failed, "ratio,rep,reason,count\n0.9,2,upstream,9\n");
    project.ok("rm broken-0.9-43; qsweep retry && qsweep wait");
    assert_eq!((project.ran(), project.read("made").lines().count()), (Vec::from_iter(1..=90), 10));
}

#[test]
fn a_problem_may_have_fixed_data_with_or_without_a_command() {
    let project = Project::local();
    project.write("iris.txt", "petals\n");
    project.write(
        "study.toml",
        "[problem.plain]\ndata = 'iris.txt'\n\
        [problem.upper]\ndata = 'iris.txt'\nshell = 'tr a-z A-Z < {{instance.data}} > {{instance.path}}'\n\
        [algorithm.read]\nshell = 'echo $(cat {{instance.data}}; [ {{problem}} = plain ] || cat {{instance.path}})'",
    );
    assert_eq!(project.column("qsweep run --file study.toml", "result"), json!(["petals", "petals PETALS"]));
}

#[test]
fn a_changed_problem_is_made_anew_once_all_that_read_it_run_again() {
    let project = Project::local();
    let file = |problem: &str| {
        let algorithm = "[algorithm.a]\ncommand = ['cat', '{{instance.path}}']\nparams.k = [1, 2]";
        project.write("e.toml", format!("[problem.p]\ncommand = ['{problem}', '{{{{instance.path}}}}']\n{algorithm}"));
    };
    let results = |line: &str| project.column(&format!("{line} && qsweep wait && qsweep results"), "result");
    project.script("make", r#"echo >> made; echo first > "$1""#);
    file("./make");
    results("qsweep submit --file e.toml && qsweep wait && qsweep submit --rerun");
    assert_eq!(project.read("made"), "\n", "an unchanged problem is made once");

    project.script("make", r#"echo second > "$1""#);
    project.exits(0, "qsweep submit --rerun 1 && qsweep wait").says(&["the problem has changed"]);
    assert_eq!(project.column("qsweep results", "result"), json!(["first", "first"]));
    assert_eq!(results("qsweep submit --rerun"), json!(["second", "second"]));

    project.script("other", r#"echo third > "$1""#);
    file("./other");
    assert_eq!(results("qsweep edit --file e.toml && qsweep submit --rerun"), json!(["third", "third"]));
}
