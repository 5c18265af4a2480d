//! Sweeps that feed one another.

use serde_json::json;

use crate::support::{Project, eventually};

/// `./total FILE` adds up the results in a file of upstream rows.
fn chained() -> Project {
    let project = Project::with_programs();
    project.script("total", r#"sed 's/.*"result":\([0-9]*\).*/\1/' "$1" | awk '{ sum += $1 } END { print sum }'"#);
    project
}

const MAP: &str = "qsweep submit --name map -p n=1..3 -- ./flaky {{n}}";
const EACH: &str = "qsweep submit --name next --each map -- expr {{result}} + {{n}}";
const REDUCE: &str = "qsweep submit --name sum --after next -- ./total {{upstream.results}}";

#[test]
fn after_waits_for_the_whole_sweep_and_gets_its_results_as_json_lines() {
    let project = chained();
    project.ok("touch open-1; qsweep submit --name map -p n=1,2 -- ./gated {{n}}");
    project.ok("qsweep submit --after map -- cp {{upstream.results}} rows && qsweep wait 1 && qsweep advance");
    assert_eq!(project.column("qsweep jobs 3", "state"), json!(["waiting"]));
    project.ok("touch open; qsweep wait");
    assert_eq!(project.read("rows"), project.ok("qsweep results --sweep map --format jsonl"));
}

#[test]
fn batch_makes_a_job_for_each_so_many_rows() {
    let line = "qsweep submit --name map -p n=1..5 -- ./flaky {{n}} && qsweep run \
        --after map --batch 2 -- ./total {{upstream.results}}";
    assert_eq!(chained().column(line, "result"), json!([30, 70, 50]));
}

#[test]
fn each_gets_the_parameters_results_and_directory_of_its_upstream_job() {
    let project = chained();
    project.ok(r#"qsweep submit --name map -p id=007,012 --shell 'echo file-{{id}} > {{job.dir}}/out; echo "{\"loss\": 0.{{id}}}"'"#);
    let line = "qsweep run --each map --shell 'echo {{id}} {{loss}} $(cat {{upstream.dir}}/out)'";
    assert_eq!(project.column(line, "result"), json!(["007 0.007 file-007", "012 0.012 file-012"]));
}

#[test]
fn under_wait_each_job_starts_as_its_own_upstream_job_finishes() {
    let project = chained();
    project.ok(&format!("touch open-2; qsweep submit --name map -p n=1,2 --slots 2 -- ./gated {{{{n}}}} && {EACH}"));
    assert_eq!(project.json("qsweep status")["total"], 4);
    assert_eq!(project.column("qsweep wait 4 && qsweep results --sweep next", "job"), json!([4]));
    assert_eq!(project.column("qsweep jobs 3", "state"), json!(["waiting"]));
}

#[test]
fn a_name_that_the_upstream_results_lack_fails_the_job_and_is_named() {
    let project = chained();
    project.ok("qsweep submit --name map -- ./gated 1 && qsweep submit --each map -- echo {{absent}}");
    project.exits(1, "touch open; qsweep wait").says(&["absent"]);
}

#[test]
fn a_map_an_each_and_a_reduce_finish_with_no_client() {
    let project = chained();
    project.ok(&format!("qsweep submit --name map -p n=1..3 -- ./gated {{{{n}}}} && {EACH}"));
    project.ok("qsweep submit --after next --shell './total {{upstream.results}} > answer' && touch open");
    eventually("the reduce step runs", || project.read("answer").ends_with('\n'));
    assert_eq!(project.read("answer"), "12\n");
}

#[test]
fn a_failure_blocks_only_what_depends_on_it_and_a_retry_completes_the_chain() {
    let project = chained();
    project.exits(1, &format!("touch broken-2; {MAP} && {EACH} && {REDUCE} && qsweep wait"));
    assert_eq!(project.states(), "done exit done done upstream done upstream");
    project.ok("rm broken-2; qsweep retry 2 && qsweep wait");
    assert_eq!(project.column("qsweep results --sweep sum", "result"), json!([66]));
    assert_eq!(project.ran(), [1, 2, 2, 3]);
}

#[test]
fn cancelling_upstream_fails_what_waits_for_it() {
    let project = chained();
    project.ok("qsweep submit --name map -- ./gated 1 && qsweep submit --after map -- true");
    project.exits(1, "qsweep kill 1 && qsweep wait");
    assert_eq!(project.states(), "cancelled upstream");
}

#[test]
fn allow_failed_goes_on_with_what_there_is() {
    let line =
        format!("touch broken-2; {MAP} && qsweep run --after map --allow-failed -- ./total {{{{upstream.results}}}}");
    assert_eq!(chained().column(&line, "result"), json!([40]));
}

#[test]
fn widening_upstream_makes_results_stale_until_the_next_submit() {
    let project = chained();
    project.ok(&format!("{MAP} && {EACH} && {REDUCE} && qsweep wait && qsweep status --check"));
    project.ok("qsweep run --name map -p n=1..4 -- ./flaky {{n}}");
    project.exits(1, "qsweep status --check").says(&["stale"]);
    project.exits(1, "qsweep status --check --sweep sum").says(&["stale"]);
    project.ok("qsweep submit && qsweep wait && qsweep status --check");
    assert_eq!(project.column("qsweep results --sweep sum", "result"), json!([110]));
    assert_eq!(project.column("qsweep jobs --sweep next", "attempts"), json!([1, 1, 1, 1]));
}

#[test]
fn rerunning_upstream_makes_only_its_dependants_stale() {
    let project = chained();
    let map = "qsweep run --name map --rerun -p n=$N -- echo {{job.attempt}}00";
    project.ok(&format!("N=1,2; {map} && {EACH} && {REDUCE} && qsweep wait && N=2 && {map}"));
    project.exits(0, "qsweep status").says(&["next", "stale"]);
    project.ok("qsweep submit && qsweep wait && qsweep status --check");
    assert_eq!(project.column("qsweep results --sweep sum", "result"), json!([303]));
    assert_eq!(project.column("qsweep jobs --sweep next", "attempts"), json!([1, 2]));
}

#[test]
fn the_stages_of_a_file_run_in_the_order_of_their_needs() {
    let project = chained();
    project.write(
        "stages.toml",
        "[stage.sum]\nafter = 'next'\ncommand = ['./total', '{{upstream.results}}']\n\
        [stage.map]\ncommand = ['./flaky', '{{n}}']\nparams.n = '1..3'\n\
        [stage.next]\neach = 'map'\nshell = 'echo $(( {{result}} + {{n}} ))'",
    );
    for _ in 0..2 {
        assert_eq!(project.column("qsweep run --file stages.toml", "result"), json!([66]));
    }
    assert_eq!(project.ran(), [1, 2, 3]);
}

#[test]
fn cycles_are_refused() {
    let project = chained();
    project.write("cycle.toml", "[stage.a]\nafter = 'b'\nshell = 'true'\n[stage.b]\nafter = 'a'\nshell = 'true'");
    project.refuses("qsweep submit --file cycle.toml", &["cycle"]);
    project.ok("qsweep add --name a -- true && qsweep add --name b --after a -- true");
    project.refuses("qsweep submit --name a --after b -- true", &["sweep a", "cycle"]);
    project.refuses("qsweep submit --name c --after c -- true", &["sweep c", "itself"]);
}

#[test]
fn wait_does_not_hang_on_a_stage_whose_upstream_was_never_submitted() {
    let project = chained();
    project.ok("qsweep add --name map -- true && qsweep submit --after map -- true");
    project.exits(1, "qsweep wait").says(&["map"]);
}

#[test]
fn removing_an_upstream_job_makes_what_used_it_stale() {
    let project = chained();
    project
        .ok(&format!("{MAP} && qsweep run --name sum --after map -- ./total {{{{upstream.results}}}} && qsweep rm 1"));
    project.exits(1, "qsweep status --check").says(&["sum", "stale"]);
    project.ok("qsweep submit && qsweep wait && qsweep status --check");
    assert_eq!(project.column("qsweep results --sweep sum", "result"), json!([50]));
}

#[test]
fn an_upstream_rerun_that_fails_makes_the_whole_chain_stale() {
    let project = chained();
    project.script("step", "[ ! -e broken ] && echo 1");
    project.ok(&format!("qsweep submit --name map -p n=1..3 -- ./step && {EACH} && {REDUCE} && qsweep wait"));
    project.exits(1, "touch broken; qsweep submit --rerun 2; qsweep wait");
    project.exits(1, "qsweep status --check --sweep sum").says(&["stale"]);
    project.ok("rm broken; qsweep retry && qsweep wait && qsweep submit && qsweep wait && qsweep status --check");
}

#[test]
fn a_sweep_outlives_its_upstream_but_cannot_follow_a_new_one_of_that_name() {
    let project = chained();
    project.ok(&format!("{MAP} && {EACH} && qsweep wait && qsweep rm --sweep map && {MAP} && qsweep wait"));
    project.exits(0, "qsweep status").says(&["next", "has been removed"]);
    project.exits(2, EACH).says(&["has been removed", "qsweep rm --sweep next"]);
}

#[test]
fn a_sweep_whose_upstream_is_gone_is_not_rerun_and_keeps_its_results() {
    let project = chained();
    project.ok(&format!("{MAP} && {EACH} && {REDUCE} && qsweep wait && qsweep rm --sweep map"));
    let table = project.ok("qsweep results --sweep next");
    project.refuses("qsweep submit --rerun --sweep next", &["next cannot be run again"]);
    project.exits(0, "qsweep submit --rerun && qsweep wait").says(&["next cannot be run again", "sum: 1 job"]);
    assert_eq!(project.ok("qsweep results --sweep next"), table);
}

#[test]
fn a_stage_that_has_jobs_from_another_file_is_warned_of() {
    let project = chained();
    for (file, values) in [("a.toml", "1..2"), ("b.toml", "7")] {
        let map = format!("[stage.map]\ncommand = ['./flaky', '{{{{n}}}}']\nparams.n = '{values}'\n");
        project.write(file, map + "[stage.sum]\nafter = 'map'\ncommand = ['./total', '{{upstream.results}}']");
    }
    project.ok("qsweep run --file a.toml");
    project.exits(0, "qsweep run --file b.toml").says(&["sum also gets", "(1-2)"]);
}

#[test]
fn a_result_with_a_parameters_name_is_reached_through_its_prefix() {
    let project = chained();
    project.ok(r#"qsweep run --name map -p x=1 -- echo '{"x": 5}'"#);
    assert_eq!(project.column("qsweep run --each map -- echo {{x}}/{{result.x}}", "result"), json!(["1/5"]));
}

#[test]
fn removing_upstream_jobs_takes_the_jobs_that_only_they_fed_and_the_chain_goes_on() {
    let project = Project::local();
    let map = "qsweep run --name map -p n=1..3 -- echo {{n}}";
    project.ok(&format!("{map} && qsweep run --name each --each map -- echo {{{{result}}}}"));
    project.ok("qsweep run --name rows --after each --batch 2 --shell 'wc -l < {{upstream.results}}'");
    project.refuses("qsweep rm 1", &["4,8", "--force"]);
    let rows = "qsweep submit && qsweep wait && qsweep status --check >&2 && qsweep results --sweep rows";
    assert_eq!(project.column(&format!("qsweep rm -f 1 && {rows}"), "result"), json!([2]));
    assert_eq!(project.column(&format!("{map} >&2 && {rows}"), "result"), json!([2, 1]));
}

#[test]
fn flags_for_an_upstream_that_is_not_of_that_kind_are_refused() {
    let project = Project::local();
    project.ok("qsweep add --name map -- true");
    project.refuses("qsweep add --each map --batch 2 -- true", &["--batch", "--each"]);
    project.refuses("qsweep add --allow-failed -- true", &["--allow-failed", "--after"]);
}
