//! Experiments, chains, hooks and the library on the real schedulers.

use std::{f64::consts::PI, path::Path};

use crate::lab::{Lab, Scheduler, Scheduler::*};

const EXPERIMENT: &str = r#"
reps = 5

[problem.iris]
seed = 42
command = ["sh", "-c", "echo $1 >>ran; echo $1 >$2", "split", "{{instance.seed}}", "{{instance.path}}"]
params = { ratio = [0.67, 0.9] }

[algorithm.svm]
command = ["cat", "{{instance.path}}"]
params = { kernel = ["linear", "radial"], cost = [1, 10, 100] }

[algorithm.forest]
command = ["cat", "{{instance.path}}"]
params = { trees = [10, 100, 1000] }
"#;

#[test]
#[ignore = "needs Slurm"]
fn an_experiment_makes_90_jobs_from_10_instances() {
    let lab = Lab::on(Slurm);
    lab.write("study.toml", EXPERIMENT);
    assert_eq!(lab.ok("qsweep run --file study.toml").lines().count(), 1 + 90);
    assert_eq!(lab.ran(), [42, 42, 43, 43, 44, 44, 45, 45, 46, 46]);
    let groups = lab.json("qsweep results --group-by algorithm,ratio");
    let counts: Vec<_> = groups.as_array().unwrap().iter().map(|group| group["count"].as_u64().unwrap()).collect();
    assert_eq!(counts, [30, 30, 15, 15]);
}

fn a_chain_finishes_with_no_client_running(scheduler: Scheduler) {
    let lab = Lab::on(scheduler).configured("[hooks]\nsweep_end = 'echo ended >>ends'");
    lab.write("sum", r#"grep -o '"twice": *[0-9]*' "$1" | awk -F: '{ total += $2 } END { print total }'"#);
    lab.touch("hold");
    lab.submit("--name map -p n=1..4");
    lab.ok(r#"qsweep submit --name twice --each map --shell 'echo "{\"twice\": $((2 * {{result}}))}"'"#);
    lab.ok("qsweep submit --name sum --after twice -- sh sum {{upstream.results}}");
    lab.remove("hold");
    lab.await_quiet();
    assert_eq!(lab.read("ends"), "ended\n".repeat(3));
    assert_eq!(lab.json("qsweep results --sweep sum")[0]["result"], 2 * (1 + 4 + 9 + 16));
}

#[test]
#[ignore = "needs Slurm"]
fn a_map_an_each_and_a_reduce_finish_unattended_on_slurm() {
    a_chain_finishes_with_no_client_running(Slurm);
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_map_an_each_and_a_reduce_finish_unattended_on_grid_engine() {
    a_chain_finishes_with_no_client_running(Sge);
}

#[test]
#[ignore = "needs Slurm, and the example built"]
fn a_mapped_rust_function_estimates_pi_on_slurm() {
    let lab = Lab::on(Slurm);
    let example = Path::new(env!("CARGO_BIN_EXE_qsweep")).with_file_name("examples").join("map_pi");
    let estimate: f64 = lab.ok(&format!("'{}'", example.display())).trim().parse().unwrap();
    assert!((estimate - PI).abs() < 0.005, "{estimate}");
    assert_eq!(lab.count("done"), 8);
    assert!(lab.of_each_job("host").as_array().unwrap().iter().all(|host| host == "node1" || host == "node2"));
}
