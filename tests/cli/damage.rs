//! A damaged file gives an error or less data, and never a panic or a wrong value.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::{Project, eventually, is_alive, mentions, signal};

const READS: [&str; 3] = ["results --format jsonl", "grep . --format jsonl", "jobs --columns job,n,seed"];

fn damages(whole: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let flipped = |at: usize| {
        let mut bytes = whole.to_vec();
        bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 4);
        bytes
    };
    let half = &whole[..whole.len() / 2];
    let zeros = |count| vec![0; count];
    let all = [
        ("emptied", Vec::new()),
        ("cut in half", half.to_vec()),
        ("half zeroed", [half, &zeros(whole.len() - half.len())].concat()),
        ("padded", [whole, &zeros(4096)].concat()),
        ("changed near its start", flipped(6)),
        ("changed in the middle", flipped(half.len())),
        ("changed at its end", flipped(whole.len().saturating_sub(2))),
    ];
    all.into_iter().filter(|(_, bytes)| bytes != whole).collect()
}

/// Makes the registry a copy of `whole`, without its index and with other bytes in one file. The other files are
/// hard links, which is safe since no worker runs and clients change no file in place.
fn copy_with(project: &Project, damaged: &str, bytes: &[u8]) {
    let whole = project.dir.join("whole");
    let copy = project.dir.join(".qsweep");
    let _ = fs::remove_dir_all(&copy);
    for entry in walkdir::WalkDir::new(&whole).into_iter().map(Result::unwrap) {
        let name = entry.path().strip_prefix(&whole).unwrap();
        match name.to_str().unwrap() {
            _ if entry.file_type().is_dir() => fs::create_dir(copy.join(name)).unwrap(),
            name if name == damaged => fs::write(copy.join(name), bytes).unwrap(),
            "index" => {}
            name => fs::hard_link(entry.path(), copy.join(name)).unwrap(),
        }
    }
}

/// Damages each file in each way. With `is_sealed`, data may be missing only if that is reported.
fn survives_all_damage(project: &Project, is_sealed: bool) {
    project.ok("mv .qsweep whole");
    copy_with(project, "", &[]);
    let truth = READS.map(|read| project.ok(&format!("qsweep {read}")));
    assert!(truth[0].contains("\"result\":20"), "{truth:?}");
    // The worker's binary is large, and has a test of its own.
    for path in project.files("whole").iter().filter(|path| !path.ends_with("qsweep-worker")) {
        let file = path.trim_start_matches("whole/");
        for (how, bytes) in damages(&fs::read(project.dir.join(path)).unwrap()) {
            copy_with(project, file, &bytes);
            let mut is_harmed = false;
            for (read, truth) in READS.iter().zip(&truth) {
                let output = project.run(&format!("qsweep {read}"));
                let context = format!("{file} {how}: qsweep {read}: {output:#?}");
                assert!(output.stdout.lines().all(|line| truth.lines().any(|known| known == line)), "{context}");
                assert!([0, 1, 3].contains(&output.code), "{context}");
                let is_reported = output.stderr.contains("damaged");
                assert!(output.stdout == *truth || is_reported || !is_sealed, "{context}");
                is_harmed |= is_reported;
            }
            if is_harmed {
                assert_ne!(file, "index", "{how}");
                let check = project.run("qsweep check");
                assert!(check.code == 1 && check.stdout.contains(file), "{file} {how}: {check:#?}");
            }
        }
    }
}

#[test]
fn damage_to_a_finished_registry_is_reported_or_harmless() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-3; qsweep run -p n=1..4 -- ./flaky {{n}}");
    survives_all_damage(&project, true);
}

#[test]
fn damage_to_a_compacted_registry_is_reported_or_harmless() {
    let project = Project::with_programs();
    project.ok("qsweep run -p n=1..4 -- ./flaky {{n}} && qsweep gc");
    survives_all_damage(&project, true);
}

/// Jobs 1 and 2 are done, and their worker was killed in job 3 with no client there to see it.
fn unsettled() -> Project {
    let project = Project::with_programs();
    project.ok("qsweep submit --no-unattended -p n=1..3 --workers 1 --slots 1 \
        --shell '[ {{n}} != 3 ] || exec ./gated 3; ./flaky {{n}}'");
    project.await_starts(3);
    signal(project.pid("worker-3"), Signal::SIGKILL);
    eventually("the job goes with its worker", || !is_alive(project.pid("pid-3")));
    project
}

#[test]
fn damage_to_an_unsettled_registry_never_gives_a_wrong_value() {
    survives_all_damage(&unsettled(), false);
}

#[test]
fn a_zero_filled_tail_of_a_journal_hides_nothing_before_it() {
    let project = unsettled();
    project.exits(1, "truncate -s +4096 .qsweep/submissions/*/workers/*.journal && qsweep wait");
    assert_eq!(project.states(), "done done lost");
}

#[test]
fn a_damaged_worker_is_named_and_the_next_submit_brings_its_own() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-1; qsweep run -- ./flaky 1");
    project.await_exits();
    project.ok("rm broken-1; truncate -s 1000 .qsweep/data/*qsweep-worker");
    mentions(&project.exits(1, "qsweep check").stdout, &["qsweep-worker"]);
    assert_eq!(project.ok("qsweep run -- ./flaky 1"), "job,result\n1,10\n");
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_never_gives_done_without_the_result() {
    let project = Project::with_programs();
    let worker = fs::metadata(env!("CARGO_BIN_EXE_qsweep-worker")).unwrap().len();
    project.ok(&format!("mkdir .qsweep && mount -t tmpfs -o size={},mode=755 tmpfs .qsweep", worker + (8 << 20)));
    let _unmount = project.undo_with("rm -f .qsweep/filler; qsweep kill; umount --lazy .qsweep");
    project.write("blob", "result ".repeat(40_000));
    let sweep = "-p n=1..4 --workers 1 --slots 2 --shell './gated {{n}}; cp blob $QSWEEP_RESULT'";
    project.ok(&format!("qsweep submit --no-unattended {sweep}"));
    project.await_starts(2);
    project.ok("cat /dev/zero > .qsweep/filler; truncate -s -400K .qsweep/filler; touch open");
    eventually("the worker ends", || !is_alive(project.pid("worker-1")));
    let check_done_jobs = || {
        let done = project.column("qsweep jobs --state done", "job");
        let done = done.as_array().unwrap();
        done.iter().for_each(|job| drop(project.ok(&format!("qsweep results {job} --raw | cmp - blob"))));
        done.len()
    };
    assert!(check_done_jobs() < 4);
    project.exits(3, "cat /dev/zero >> .qsweep/filler; qsweep add -- true").says(&["No space left"]);
    project.ok(&format!("rm .qsweep/filler; qsweep wait; qsweep run {sweep} > /dev/null && qsweep check"));
    assert_eq!(check_done_jobs(), 4);
}
