//! How jobs are shared out among allocations.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::{Project, eventually};

/// Runs gated jobs, of which `at_once` must start before any may end and no more may overlap. Returns the number of
/// jobs in each allocation.
fn overlap(jobs: u32, flags: &str, at_once: usize) -> Vec<u64> {
    let project = Project::with_programs();
    let job = "echo 1 >> steps; ./gated {{n}}; echo -1 >> steps";
    let run = project.start(&format!("qsweep run -p n=1..{jobs} {flags} --shell '{job}'"));
    project.await_starts(at_once);
    eventually("they show as running", || project.count("running") >= at_once as u64);
    project.touch("open");
    run.exits(0);
    let steps = project.read("steps");
    let running = steps.lines().scan(0, |running, step| {
        *running += step.parse::<i64>().unwrap();
        Some(*running)
    });
    assert_eq!((running.max(), project.ran()), (Some(at_once as i64), Vec::from_iter(1..=jobs)));
    serde_json::from_value(project.column("qsweep jobs --group-by allocation", "count")).unwrap()
}

#[test]
fn local_fills_the_machine() {
    let cpus = std::thread::available_parallelism().unwrap().get();
    overlap(cpus as u32 + 3, "", cpus);
    overlap(3, &format!("--cpus {cpus}"), 1);
}

#[test]
fn slots_run_that_many_jobs_at_once_in_an_allocation() {
    assert_eq!(overlap(12, "--workers 1 --slots 5", 5), [12]);
}

#[test]
fn workers_are_that_many_allocations() {
    assert_eq!(overlap(12, "--workers 3 --slots 1", 3).len(), 3);
}

#[test]
fn a_chunk_is_a_fixed_share_and_max_running_holds_the_rest_back() {
    assert_eq!(overlap(7, "--chunk 3 --slots 1 --max-running 2", 2), [3, 3, 1]);
}

#[test]
fn each_slot_sees_its_own_gpus() {
    let project = Project::with_programs();
    project.ok("CUDA_VISIBLE_DEVICES=4,5,6,7 qsweep submit -p n=1,2 --gpus 2 --slots 2 \
        --shell './gated {{n}}; echo gpus $CUDA_VISIBLE_DEVICES'");
    project.await_starts(2);
    let seen = project.column("touch open; qsweep wait && qsweep results", "result");
    let seen: BTreeSet<String> = serde_json::from_value(seen).unwrap();
    assert_eq!(json!(seen), json!(["gpus 4,5", "gpus 6,7"]));
}

#[test]
fn thousands_of_short_jobs_each_run_once_and_leave_few_files() {
    let project = Project::local();
    let rows = project.json("qsweep run -p n=1..2500 --workers 3 --slots 2 --shell 'echo {{n}} >> ran; echo {{n}}'");
    assert!((1..=2500).all(|n| rows[n - 1] == json!({"job": n, "n": n, "result": n})));
    assert_eq!(project.ran(), Vec::from_iter(1..=2500));
    assert!(project.files(".qsweep").len() < 50, "{:#?}", project.files(".qsweep"));
}
