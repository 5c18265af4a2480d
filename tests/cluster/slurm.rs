//! What Slurm is asked for, and how qsweep behaves toward it.

use std::{process::Stdio, time::Instant};

use serde_json::json;

use crate::{
    lab::{Lab, SECOND_TIME_LUCKY, SQUARE, Scheduler::Slurm},
    support::{eventually, mentions},
};

/// A command that prints these fields of its own allocation.
fn describe(format: &str) -> String {
    format!("--shell '../real/squeue -h -j $SLURM_JOB_ID -o \"{format}\"'")
}

#[test]
#[ignore = "needs Slurm"]
fn each_of_2500_jobs_runs_once_from_a_directory_with_a_space_and_a_percent_sign() {
    let lab = Lab::named("my 100%a project", Slurm);
    lab.submit("-p n=1..2500");
    lab.finishes_once_each(2500);
    let array =
        |script: &String| script.lines().find_map(|line| line.strip_prefix("#SBATCH --array=")).map(String::from);
    assert_eq!(Vec::from_iter(lab.work_scripts().iter().flat_map(array)), ["1-1000%200", "1-1000%200", "1-500%100"]);
    lab.await_quiet();
}

#[test]
#[ignore = "needs Slurm"]
fn eight_clients_of_which_some_are_killed_run_each_job_once() {
    let lab = Lab::on(Slurm);
    // The first to call is killed before Slurm has its jobs, and the second just after.
    lab.fault(
        "sbatch",
        r#"if mkdir "$dir/first"; then kill -KILL $PPID
           elif mkdir "$dir/second"; then real "$@"; kill -KILL $PPID
           else real "$@"; fi 2>/dev/null"#,
    );
    let submit = format!("exec qsweep submit -p n=1..40 --max-array 10 {SQUARE}");
    let mut clients: Vec<_> = (0..8).map(|_| lab.command(&submit).stderr(Stdio::null()).spawn().unwrap()).collect();
    eventually("the registry appears", || lab.has(".qsweep"));
    clients[..2].iter_mut().for_each(|client| client.kill().unwrap());
    let ends: Vec<_> = clients.iter_mut().map(|client| client.wait().unwrap().code()).collect();
    assert!(ends.iter().all(|end| matches!(end, None | Some(0))), "{ends:?}");
    lab.mend();
    lab.finishes_once_each(40);
}

#[test]
#[ignore = "needs Slurm"]
fn the_time_chooses_the_qos() {
    let lab = Lab::on(Slurm);
    assert_eq!(
        lab.ok(&format!("qsweep run -p t=30m,3h,3d --time '{{{{t}}}}' {}", describe("%q %l"))),
        "job,t,result\n1,30m,short 30:00\n2,3h,medium 3:00:00\n3,3d,long 3-00:00:00\n"
    );
}

#[test]
#[ignore = "needs Slurm"]
fn a_bare_memory_is_megabytes_for_each_cpu() {
    let lab = Lab::on(Slurm);
    lab.ok("qsweep run -r ncpus=2 -r memory=4096 --shell '../real/scontrol show job $SLURM_JOB_ID >seen'");
    for words in ["NumCPUs=2 ", "MinMemoryCPU=4G ", "mem=8G"] {
        mentions(&lab.read("seen"), &[words]);
    }
}

#[test]
#[ignore = "needs Slurm"]
fn gpu_jobs_land_on_the_gpu_node_and_each_slot_sees_its_own() {
    let lab = Lab::on(Slurm);
    let both_run = "echo {{n}} >>ran; until [ $(wc -l <ran) = 2 ]; do sleep 0.3; done";
    lab.ok(&format!(
        "qsweep run -p n=1,2 --gpus 1 --slots 2 --partition gpu --shell '{both_run}; echo $CUDA_VISIBLE_DEVICES'"
    ));
    assert_eq!(lab.of_each_job("host"), json!(["gpu1", "gpu1"]));
    assert_eq!(lab.ok("qsweep results | cut -d, -f3 | sort"), "0\n1\nresult\n");
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_with_several_nodes_starts_its_own_tasks() {
    let lab = Lab::on(Slurm);
    let table = lab.ok("qsweep run --nodes 2 --ntasks 2 --shell 'srun printenv SLURMD_NODENAME | sort | xargs'");
    assert_eq!(table, "job,result\n1,node1 node2\n");
}

#[test]
#[ignore = "needs Slurm"]
fn the_lesser_resources_reach_slurm_as_typed() {
    let lab = Lab::on(Slurm);
    let options = r#"--comment 'it'\''s 100% "mine" #1' --nice 5 --exclude node1 --account root --mail-type END,FAIL \
        --mail-user someone@example.org --deadline "$(date -d '+30 days' '+%F 12:00')" --asis=--hold"#;
    lab.submit(&format!("-p n=1 --no-unattended {options}"));
    let job = lab.ok(&format!("../real/scontrol show job {}", lab.queue()[0]));
    let comment = r#"Comment=it's 100% "mine" #1"#;
    for words in [comment, "Nice=5 ", "ExcNodeList=node1", "Account=root", "MailType=END,FAIL", "T12:00:00"] {
        mentions(&job, &[words]);
    }
}

#[test]
#[ignore = "needs Slurm"]
fn a_request_against_the_profile_exits_2_with_the_cause_and_leaves_nothing() {
    let lab = Lab::on(Slurm);
    for (options, cause) in [
        ("--hours 1 --minutes 30", "minutes"),
        ("--qos interactive", "interactive"),
        ("--days 8", "7d"),
        ("--gpus 3 --partition gpu", "gpus"),
        ("--memory 99", "100 MiB"),
        ("-r partiton=gpu", "partition"),
        ("--comment $'a\\nb'", "comment"),
    ] {
        mentions(&lab.exits(2, &format!("qsweep submit {options} -- true")).stderr, &[cause]);
    }
    assert_eq!((lab.ok("ls -A"), lab.calls()), ("square\n".into(), vec![]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_request_that_slurm_refuses_for_good_exits_3_and_is_not_repeated() {
    let lab = Lab::on(Slurm).without_profile();
    let said = lab.exits(3, "qsweep submit --qos short --time 2h -- true").stderr;
    mentions(&said, &["QOSMaxWallDurationPerJobLimit", "the same command"]);
    assert_eq!((lab.count("defined"), lab.calls_of("sbatch").len()), (1, 1));
}

#[test]
#[ignore = "needs Slurm"]
fn the_callers_own_allocation_does_not_leak_into_the_new_one() {
    let lab = Lab::on(Slurm);
    let caller = "SLURM_JOB_ID=1 SLURM_MEM_PER_NODE=99999 SLURM_CPUS_PER_TASK=64 SLURM_ARRAY_TASK_ID=7 SLURM_MINE=kept";
    let job = "srun echo $SLURM_CPUS_PER_TASK ${SLURM_MEM_PER_NODE-none} ${SLURM_ARRAY_TASK_ID-none} $SLURM_MINE";
    assert_eq!(lab.ok(&format!("{caller} qsweep run --shell '{job}'")), "job,result\n1,1 none none kept\n");
}

#[test]
#[ignore = "needs Slurm"]
fn the_request_beats_the_sites_variables_and_what_it_leaves_unset_stays_the_sites() {
    let lab = Lab::on(Slurm).without_profile();
    let site = "SBATCH_TIMELIMIT=7 SBATCH_QOS=long SBATCH_JOB_NAME=theirs SBATCH_EXPORT=NONE SQUEUE_PARTITION=gpu";
    // It runs for long enough to be given up if the listing hid it.
    let job = r#"sleep 8; env -u SQUEUE_PARTITION ../real/squeue -h -j $SLURM_JOB_ID -o "%q %l""#;
    let table = lab.ok(&format!("{site} qsweep run --time 30m --shell '{job}'"));
    assert_eq!(table, "job,result\n1,long 30:00\n");
    assert_eq!(lab.history(1, "outcome"), json!(["done"]));
}

#[test]
#[ignore = "needs Slurm"]
fn the_throttle_holds_across_the_pieces_of_a_split_array() {
    let lab = Lab::on(Slurm);
    let job = "touch now-{{n}}; sleep 2; ls now-* | wc -l; rm now-{{n}}";
    let rows = lab.json(&format!(
        "qsweep run -p n=1..9 --chunk 1 --max-array 3 --max-running 4 --shell '{job}' >&2 && qsweep results"
    ));
    let most = rows.as_array().unwrap().iter().map(|row| row["result"].as_u64().unwrap()).max();
    assert!(matches!(most, Some(1..=4)), "{rows}");
    assert_eq!(lab.work_scripts().len(), 3);
}

#[test]
#[ignore = "needs Slurm"]
fn a_registry_on_a_disk_of_this_host_gets_a_warning_until_doctor_has_run_a_job_from_it() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    let warns = |options: &str| lab.submit(&format!("-p n=1 --dry-run {options}")).stderr.contains("own disk");
    assert!(warns(""));
    assert_eq!(lab.calls_of("sbatch"), [""; 0]);
    lab.ok("qsweep doctor");
    assert!(!warns("") && warns("--registry ../elsewhere"));
}

#[test]
#[ignore = "needs Slurm"]
fn where_nodes_cannot_submit_status_says_to_run_wait() {
    let lab = Lab::on(Slurm);
    lab.fault(
        "sbatch",
        r#"[[ $caller == client ]] || { echo 'sbatch: error: Access denied' >&2; exit 1; }; real "$@""#,
    );
    lab.ok(&format!("qsweep submit --retries 1 {SECOND_TIME_LUCKY}"));
    lab.await_quiet();
    mentions(&lab.exits(0, "qsweep status").stderr, &["qsweep wait"]);
    assert_eq!((lab.count("waiting"), lab.ran()), (1, vec![1]));
    lab.ok("qsweep wait");
    assert_eq!(lab.history(1, "outcome"), json!(["exit", "done"]));
    mentions(&lab.ok("qsweep doctor"), &["warning nodes can submit"]);
}

#[test]
#[ignore = "needs Slurm"]
fn clients_share_one_listing() {
    let lab = Lab::on(Slurm);
    lab.submit("-p n=1..3 --asis=--hold --no-unattended");
    let before = lab.calls_of("squeue").len();
    let began = Instant::now();
    let ends = lab.ok("for _ in 1 2 3 4 5 6; do { qsweep wait --timeout 15s; echo $?; } & sleep 0.4; done; wait");
    assert_eq!(ends, "124\n".repeat(6));
    // Each may list when it starts; after that a listing serves everyone for two seconds or more.
    let allowed = 6 + began.elapsed().as_secs() as usize / 2 + 2;
    let listings = lab.calls_of("squeue").len() - before;
    assert!((1..=allowed).contains(&listings), "{listings} listings, where sharing needs at most {allowed}");
}

#[test]
#[ignore = "needs Slurm"]
fn slurm_is_not_asked_when_nothing_is_live() {
    let lab = Lab::on(Slurm);
    lab.submit("-p n=1..3");
    lab.await_quiet();
    lab.finishes_once_each(3);
    lab.ok("qsweep advance");
    let before = lab.calls();
    lab.ok(
        "for command in status jobs results errors wait advance 'show 1' 'logs 1'; do qsweep $command || exit; done",
    );
    assert_eq!(lab.calls(), before);
}
