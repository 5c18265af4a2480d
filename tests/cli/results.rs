//! What counts as a job's result, and what is kept of its output.

use serde_json::{Value, json};

use crate::support::{Project, eventually, mentions};

/// The rows for jobs that print these texts, without their `job` and `n`.
fn rows_for(outputs: &[&str]) -> Vec<Value> {
    let project = Project::local();
    (1..).zip(outputs).for_each(|(n, output)| project.write(&format!("out-{n}"), output));
    project.ok(&format!("qsweep run -p n=1..{} -- cat out-{{{{n}}}}", outputs.len()));
    let row = |n| {
        let mut row = project.json(&format!("qsweep results {n}"))[0].take();
        row.as_object_mut().unwrap().retain(|name, _| name != "job" && name != "n");
        row
    };
    (1..=outputs.len()).map(row).collect()
}

#[test]
fn the_result_is_the_last_line_that_is_not_empty() {
    let rows = rows_for(&["1\n2\n\n  \n", "no line end", "first\r\nlast\r\n", "[1, 2]\n", "\"quoted\"\n", "true\n"]);
    let expected = [json!(2), json!("no line end"), json!("last"), json!([1, 2]), json!("quoted"), json!(true)];
    assert_eq!(rows, expected.map(|result| json!({"result": result})));
}

#[test]
fn an_object_becomes_columns_with_nested_keys_joined_by_dots() {
    let rows = rows_for(&["epoch 1\n{\"loss\": 0.5, \"fit\": {\"a\": {\"b\": 1}, \"c\": [1, 2]}}\n"]);
    assert_eq!(rows, [json!({"loss": 0.5, "fit.a.b": 1, "fit.c": [1, 2]})]);
}

#[test]
fn json_is_taken_as_python_and_r_print_it() {
    let rows = rows_for(&[
        "{'ok': True, 'note': None, 'name': \"it's\"}\n",
        "{\"loss\":[0.25],\"name\":[\"a\"]} \n",
        "[1] 3.5\n",
    ]);
    assert_eq!(rows[0], json!({"ok": true, "note": null, "name": "it's"}));
    assert_eq!(rows[1], json!({"loss": 0.25, "name": "a"}));
    assert_eq!(rows[2], json!({"result": 3.5}));
}

#[test]
fn numbers_that_json_lacks_still_give_columns_and_valid_json() {
    let project = Project::local();
    let csv = project.ok(r#"qsweep run -- echo '{"a": NaN, "b": -Infinity, "c": 1}'"#);
    assert!(csv.starts_with("job,a,b,c\n1,NaN,-Inf"), "{csv}");
    assert_eq!(project.column("qsweep results", "c"), json!([1]));
}

#[test]
fn long_integers_keep_their_digits() {
    let line = r#"qsweep run -- echo '{"id": 123456789012345678901234567890}'"#;
    assert_eq!(Project::local().ok(line), "job,id\n1,123456789012345678901234567890\n");
}

#[test]
fn a_key_that_clashes_with_another_column_gets_a_prefix() {
    let line = r#"qsweep run -p n=1 -- echo '{"n": 2, "job": 3, "x": 4}'"#;
    assert_eq!(Project::local().ok(line), "job,n,result.n,result.job,x\n1,1,2,3,4\n");
}

#[test]
fn jobs_with_different_keys_share_one_table() {
    let line = r#"qsweep run -p k=a,b -- echo '{"{{k}}": 1}'"#;
    assert_eq!(Project::local().ok(line), "job,k,a,b\n1,a,1,\n2,b,,1\n");
}

#[test]
fn the_result_file_goes_before_stdout_and_is_each_jobs_own() {
    let project = Project::local();
    project.script(
        "job",
        r#"[ $1 = 2 ] || printf '{\n  "result": "file"\n}\n' > "$QSWEEP_RESULT"; echo stdout; echo stderr >&2"#,
    );
    assert_eq!(
        project.column("qsweep run -p n=1..3 --slots 1 -- ./job {{n}}", "result"),
        json!(["file", "stdout", "file"])
    );
}

#[test]
fn a_silent_job_is_done_and_has_a_row() {
    assert_eq!(Project::local().column("qsweep run -p n=1,2 -- true", "n"), json!([1, 2]));
}

#[test]
fn other_bytes_are_kept_for_raw() {
    let project = Project::local();
    project.write("blob", (0..=255).cycle().take(300_000).collect::<Vec<u8>>());
    project.ok("qsweep run -p n=1,2 --shell 'cp blob $QSWEEP_RESULT'");
    project.ok("qsweep results 1 --raw | cmp - blob && qsweep gc && qsweep results 2 --raw | cmp - blob");
    assert_eq!(project.column("qsweep results", "n"), json!([1, 2]));
    project.refuses("qsweep results --raw", &["one job"]);
}

#[test]
fn a_result_may_take_64_mib_and_no_more() {
    let project = Project::local();
    project.exits(1, "qsweep run -p size=67108864,67108865 --shell 'truncate -s {{size}} $QSWEEP_RESULT' >/dev/null");
    assert_eq!(project.column("qsweep jobs", "state"), json!(["done", "failed"]));
    assert_eq!(project.ok("qsweep results 1 --raw | wc -c").trim(), "67108864");
    mentions(&project.ok("qsweep errors"), &["64 MiB"]);
}

#[test]
fn a_result_nested_without_end_harms_no_reader() {
    let project = Project::local();
    project.write("deep", "{\"a\":".repeat(100_000) + "1" + &"}".repeat(100_000));
    assert_eq!(project.column("qsweep run --shell 'cp deep $QSWEEP_RESULT'", "job"), json!([1]));
    project.ok("qsweep results 1 --raw | cmp - deep");
}

#[test]
fn logs_hold_each_jobs_own_streams() {
    let project = Project::local();
    project.ok("qsweep run -p n=1..4 --slots 4 --shell 'echo out {{n}}; echo err {{n}} >&2'");
    assert_eq!(project.ok("qsweep logs 3 --stdout"), "out 3\n");
    assert_eq!(project.ok("qsweep logs 3 --stderr"), "err 3\n");
    assert_eq!(project.ok("qsweep logs 2 | sort"), "err 2\nout 2\n");
}

#[test]
fn a_log_over_the_cap_keeps_its_head_and_tail_and_the_result() {
    let project = Project::local();
    assert_eq!(project.column("qsweep run --log-limit 8K -- seq 200000", "result"), json!([200000]));
    let log = project.ok("qsweep logs 1");
    assert!(log.starts_with("1\n2\n3\n") && log.ends_with("199999\n200000\n") && log.len() < 9000, "{log}");
    mentions(&log, &["left out"]);
}

#[test]
fn following_a_log_shows_it_as_it_grows_and_ends_with_the_job() {
    let project = Project::with_programs();
    project.ok("qsweep submit --shell 'echo before; ./gated 1'");
    let follower = project.start("qsweep logs 1 -f");
    eventually("the first line shows", || follower.stdout() == "before\n");
    project.touch("open");
    assert_eq!(follower.exits(0).stdout, "before\n1\n");
}

#[test]
fn grep_searches_both_streams_of_the_selected_jobs() {
    let project = Project::local();
    project.ok("qsweep run -p n=1..3 --shell 'echo loss 0.{{n}}; echo Warning {{n}} >&2'");
    assert_eq!(project.ok(r"qsweep grep 'loss 0\.[13]'"), "job,stream,line\n1,stdout,loss 0.1\n3,stdout,loss 0.3\n");
    assert_eq!(project.ok("qsweep grep -i warning --where 'n == 2'"), "job,stream,line\n2,stderr,Warning 2\n");
    assert_eq!(project.ok("qsweep gc && qsweep grep -l -F 0.2"), "2\n");
    project.exits(1, "qsweep grep absent");
    project.refuses("qsweep grep '('", &["-F"]);
}
