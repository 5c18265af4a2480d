//! From grids, tables, files and samples to jobs.

use serde_json::{Value, json};

use crate::support::{Project, mentions};

/// The given columns of the jobs that some sources define, a word for each job.
#[track_caller]
fn grid(sources: &str, columns: &str) -> String {
    let csv = Project::local().ok(&format!("qsweep add {sources} -- true && qsweep jobs --columns {columns}"));
    csv.lines().skip(1).collect::<Vec<_>>().join(" ")
}

#[test]
fn sources_are_crossed_with_the_last_fastest_and_replicates_faster_still() {
    assert_eq!(
        grid("-p a=x,y -p n=1..2 --reps 2", "job,a,n,rep"),
        "1,x,1,1 2,x,1,2 3,x,2,1 4,x,2,2 5,y,1,1 6,y,1,2 7,y,2,1 8,y,2,2"
    );
    assert_eq!(
        grid("-p a=x,y --table <(printf 'b,c\\n1,2\\n3,4\\n') -p d=z", "a,b,c,d"),
        "x,1,2,z x,3,4,z y,1,2,z y,3,4,z"
    );
}

#[test]
fn ranges_are_inclusive_with_exact_decimals() {
    assert_eq!(grid("-p n=-1..2", "n"), "-1 0 1 2");
    assert_eq!(grid("-p n=1..10:4", "n"), "1 5 9");
    assert_eq!(grid("-p x=0.1..0.7:0.2", "x"), "0.1 0.3 0.5 0.7");
    assert_eq!(grid("-p x=0..1:0.25", "x"), "0 0.25 0.5 0.75 1");
    assert_eq!(grid("-p x=../a,b..c", "x"), "../a b..c");
}

#[test]
fn zipped_parameters_vary_together() {
    assert_eq!(grid("-p a=1,2 -p b=x,y -p c=p,q --zip a,b", "a,b,c"), "1,x,p 1,x,q 2,y,p 2,y,q");
}

#[test]
fn only_drops_combinations_and_leaves_no_gaps_in_the_ids() {
    assert_eq!(grid("-p a=9..11 -p b=9..11 --only 'a < b'", "job,a,b"), "1,9,10 2,9,11 3,10,11");
}

#[test]
fn a_job_is_known_by_its_parameters_as_typed_in_any_order() {
    let project = Project::local();
    project.ok("qsweep add -p a=1,2 -p b=x -- true && qsweep add -p b=x -p a=2,1,1 -- true");
    assert_eq!(project.count("defined"), 2);
    project.ok("qsweep add -p a=1.0 -p b=x -- true && qsweep add -p a=1 -p b=x --reps 2 -- true");
    assert_eq!(project.ok("qsweep jobs --columns job,a,rep"), "job,a,rep\n1,1,1\n2,2,1\n3,1.0,1\n4,1,2\n");
    assert_eq!(project.json("qsweep status")["sweeps"].as_array().unwrap().len(), 1);
}

#[test]
fn a_sample_is_seeded_and_in_range_and_a_larger_one_keeps_the_earlier_points() {
    let sample = |project: &Project, flags: &str| {
        let params = "-p 'u=uniform(2,3)' -p 'l=loguniform(1e-4,1)' -p 'i=int(1,3)' -p c=a,b";
        project
            .column(&format!("qsweep add {flags} {params} -- true && qsweep jobs"), "params")
            .as_array()
            .unwrap()
            .clone()
    };
    let project = Project::local();
    let few = sample(&project, "--seed 1 --sample 5");
    let many = sample(&project, "--seed 1 --sample 400");
    assert_eq!((many.len(), &many[..5]), (400, &few[..]));
    assert_eq!(sample(&Project::local(), "--seed 1 --sample 400"), many);
    assert_ne!(sample(&Project::local(), "--seed 2 --sample 5"), few);
    let count = |name: &str, holds: &dyn Fn(&Value) -> bool| many.iter().filter(|point| holds(&point[name])).count();
    let within = |name, low, high| count(name, &|value| (low..=high).contains(&value.as_f64().unwrap()));
    assert_eq!([within("u", 2.0, 3.0), within("l", 1e-4, 1.0), within("i", 1.0, 3.0)], [400; 3]);
    for half in [within("u", 2.0, 2.5), within("l", 1e-4, 1e-2), count("c", &|value| value == "a")] {
        assert!((150..250).contains(&half), "{half}");
    }
    assert!((1..=3).all(|i| count("i", &|value| *value == i) > 90));
}

#[test]
fn a_table_gives_the_same_jobs_however_it_was_saved() {
    let utf16 = "\u{feff}id\tx\tname\r\n007\t0.5\tcafé\r\n12345678901234567890\t1.5\tb\r\n".encode_utf16();
    let tables: [(&str, Vec<u8>); 8] = [
        ("clean.csv", "id,x,name\n007,0.5,café\n12345678901234567890,1.5,b\n".into()),
        ("excel.csv", "\u{feff}sep=;\r\nid;x;name\r\n007;0,5;café\r\n;;\r\n12345678901234567890;1,5;b\r\n".into()),
        ("windows.csv", b"id, x, name\r007, 0.5, caf\xe9\r12345678901234567890, 1.5, b".into()),
        ("pandas.csv", ",id,x,name\n0,007,0.5,café\n1,12345678901234567890,1.5,b\n".into()),
        ("titled.csv", "Runs of May\n\nid,x,name\n007,0.5,café\n12345678901234567890,1.5,b\n".into()),
        ("unicode.txt", utf16.flat_map(u16::to_le_bytes).collect()),
        ("rows.json", r#"[{"id":"007","x":0.5,"name":"café"},{"id":12345678901234567890,"x":1.5,"name":"b"}]"#.into()),
        (
            "rows.jsonl",
            "{\"id\":\"007\",\"x\":0.5,\"name\":\"café\"}\n{\"id\":12345678901234567890,\"x\":1.5,\"name\":\"b\"}"
                .into(),
        ),
    ];
    let project = Project::local();
    let mut workbook = rust_xlsxwriter::Workbook::new();
    let cells = [["id", "x", "name"], ["007", "0.5", "café"], ["12345678901234567890", "1.5", "b"]];
    workbook.add_worksheet().write_row_matrix(0, 0, cells).unwrap();
    for (name, bytes) in tables.into_iter().chain([("book.xlsx", workbook.save_to_buffer().unwrap())]) {
        project.write(name, bytes);
        project.ok(&format!("qsweep add --table {name} -- true && qsweep add --table - -- true < {name}"));
        let expected =
            json!([{"id": "007", "x": 0.5, "name": "café"}, {"id": 12345678901234567890u64, "x": 1.5, "name": "b"}]);
        assert_eq!(project.column("qsweep jobs", "params"), expected, "{name}");
    }
}

#[test]
fn sections_and_headers_with_spaces_become_parameters() {
    let project = Project::local();
    project.write("runs.ini", "[small]\nlearning rate = 0.1\n[large]\nlearning rate = 1e-3\n");
    assert_eq!(
        project.column("qsweep run --table runs.ini -- echo {{section}} {{learning_rate}}", "result"),
        json!(["small 0.1", "large 1e-3"])
    );
}

#[test]
fn a_command_list_runs_a_shell_command_for_each_line() {
    let project = Project::local();
    project.write("tasks.txt", "\u{feff}echo a | tr a b\r\n\r\n# a comment\r\necho '{{x}}' $(( 1 + 1 ))\r\n");
    assert_eq!(project.column("qsweep run --commands tasks.txt", "result"), json!(["b", "{{x}} 2"]));
}

#[test]
fn a_sweep_file_says_what_flags_say() {
    let (by_file, by_flags) = (Project::local(), Project::local());
    by_file.write(
        "sweep.toml",
        "name = 'fit'\nseed = 7\nreps = 2\ncommand = ['echo', '{{a}}{{b}}', '{{x}}', '{{job.seed}}']\n\
        zip = ['a', 'b']\nonly = 'x < 1 or a == 1'\n[params]\na = '1..2'\nb = ['p', 'q']\nx = [1e-3, 1.50]",
    );
    let flags = "--name fit --seed 7 --reps 2 -p a=1..2 -p b=p,q -p x=1e-3,1.50 --zip a,b --only 'x < 1 or a == 1'";
    let results = by_file.ok("qsweep run --file sweep.toml");
    assert_eq!(
        results,
        by_flags.ok(&format!("qsweep run {flags} -- echo {{{{a}}}}{{{{b}}}} {{{{x}}}} {{{{job.seed}}}}"))
    );
    assert!(
        results.ends_with("\n4,1,p,1.50,2,1p 1.50 11\n5,2,q,1e-3,1,2q 1e-3 12\n6,2,q,1e-3,2,2q 1e-3 13\n"),
        "{results}"
    );
}

#[test]
fn files_make_a_job_for_each_one_that_is_not_hidden() {
    let found = |flags: &str| {
        let files = "mkdir -p d/sub d/.git; touch d/b.txt 'd/a 1.txt' d/c.csv d/.hidden.txt d/sub/e.txt d/.git/f.txt";
        let csv =
            Project::local().ok(&format!("{files}; qsweep add --files {flags} -- true && qsweep jobs --columns file"));
        csv.lines().skip(1).collect::<Vec<_>>().join("|")
    };
    assert_eq!(found("d"), "d/a 1.txt|d/b.txt|d/c.csv");
    assert_eq!(found("'d/*.txt'"), "d/a 1.txt|d/b.txt");
    assert_eq!(found("d --match '^[bc]'"), "d/b.txt|d/c.csv");
    assert_eq!(found("d --recursive --match 'txt$'"), "d/a 1.txt|d/b.txt|d/sub/e.txt");
}

#[test]
fn the_set_of_files_is_fixed_until_a_rescan_or_another_pattern() {
    let project = Project::local();
    project.write("d/a", "1");
    project.write("e/b", "2");
    let files =
        |flags: &str| project.column(&format!("qsweep run {flags} -- cp {{{{file}}}} {{{{file}}}}.out"), "file");
    assert_eq!(files("--files d"), json!(["d/a"]));
    assert_eq!(files("--files d"), json!(["d/a"]));
    assert_eq!(files("--files d --rescan"), json!(["d/a", "d/a.out"]));
    assert_eq!(files("--files e"), json!(["e/b"]));
    project.ok("qsweep rm --all");
    assert_eq!((project.read("d/a"), project.files("d").len()), ("1".into(), 3));
}

#[test]
fn a_file_changed_or_removed_before_its_job_starts_fails_with_input() {
    let project = Project::local();
    project.ok("mkdir d; echo 1 | tee d/a d/b d/c; qsweep add --files d -- cat {{file}}; echo 22 > d/b; rm d/c");
    project.exits(1, "qsweep submit && qsweep wait");
    assert_eq!(project.states(), "done input input");
    mentions(&project.ok("qsweep errors"), &["changed"]);
    assert_eq!(project.column("qsweep run --files d --rescan -- cat {{file}}", "result"), json!([1, 22]));
}

#[test]
fn another_spelling_of_a_directory_does_not_take_the_outputs_for_inputs() {
    let project = Project::local();
    project.ok(
        "mkdir in; touch in/a; for dir in in in/ ./in; do qsweep run --files $dir -- cp {{file}} {{file}}.out; done",
    );
    assert_eq!(project.column("qsweep results", "file"), json!(["in/a"]));
}

#[test]
fn a_file_named_like_an_option_reaches_the_program_as_a_file() {
    let line = "echo text > ./-n.txt; qsweep run --files '*.txt' -- cat {{file}}";
    assert_eq!(Project::local().column(line, "result"), json!(["text"]));
}

#[test]
fn an_unknown_distribution_is_not_taken_for_two_values() {
    Project::local().refuses("qsweep add -p 'a=normal(0,1)' --sample 2 -- true", &["normal", "distribution"]);
}

#[test]
fn a_combination_that_comes_twice_is_one_job_whatever_its_source() {
    for (source, jobs) in
        [("-p a=1..3,2..4", 4), ("-p a=1,2,1 -p b=5,6,5 --zip a,b", 2), ("--table rows.csv -p c=1..2", 4)]
    {
        let project = Project::local();
        project.write("rows.csv", "a,b\n1,x\n2,x\n1,x\n");
        for _ in 0..2 {
            project.ok(&format!("qsweep add {source} -- true"));
            assert_eq!(project.count("defined"), jobs, "{source}");
        }
    }
}
