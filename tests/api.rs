//! The public Rust interface, on `local`.

pub mod support;

use std::{pin::Pin, sync::Once, task::Poll};

use qsweep::{ErrorKind, Function, Job, Jobs, Options, Reason, Registry, Sweep};
use serde::Deserialize;
use support::{Project, eventually, is_alive, mentions};

/// Puts the worker on this process's path, and hides the site's and the user's configuration.
fn isolate(project: &Project) {
    static ONCE: Once = Once::new();
    let set = |(name, value): &(String, String)| {
        // SAFETY: every test waits here before it uses the library, and until then reads variables only through std.
        unsafe { std::env::set_var(name, value) }
    };
    ONCE.call_once(|| project.env.iter().for_each(set));
}

async fn open(project: &Project) -> (Registry, Options) {
    isolate(project);
    let options = Options::new().set("scheduler", "local").set("workdir", project.dir.display());
    (Registry::open(project.dir.join(".qsweep")).await.unwrap(), options)
}

fn over(program: &str, values: impl IntoIterator<Item = u32>) -> Sweep {
    Sweep::command([program, "{{n}}"]).name("numbers").param("n", values)
}

/// Polls a handle once, which must find its job unfinished.
async fn begin_awaiting(job: &mut Job<u32>) {
    assert!(std::future::poll_fn(|context| Poll::Ready(Pin::new(&mut *job).poll(context))).await.is_pending());
}

#[tokio::test]
async fn each_handle_is_a_future_of_its_typed_result() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Fit {
        model: String,
        seed: u32,
        losses: Vec<f64>,
    }
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let sweep = Sweep::command(["echo", r#"{"model": "{{model}}", "seed": {{job.seed}}, "losses": [{{job.rep}}.5]}"#]);
    let jobs = registry.submit::<Fit>(&sweep.param("model", ["a", "b c"]).reps(2).seed(10), &options).await.unwrap();
    assert_eq!(jobs.len(), 4);
    for (job, (id, model, loss)) in
        jobs.into_iter().zip([(1, "a", 1.5), (2, "a", 2.5), (3, "b c", 1.5), (4, "b c", 2.5)])
    {
        assert_eq!(job.id(), u64::from(id));
        assert_eq!(job.await.unwrap(), Fit { model: model.into(), seed: 10 + id, losses: vec![loss] });
    }
}

#[tokio::test]
async fn a_result_is_read_as_text_as_nothing_or_as_python_prints_it() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let text = Sweep::shell("echo {{v}}").param("v", ["plain words", "007", "12"]);
    let text = registry.submit::<String>(&text, &options).await.unwrap();
    assert_eq!(text.results().await.unwrap(), ["plain words", "007", "12"]);
    let nothing = registry.submit::<()>(&Sweep::command(["true"]), &options).await.unwrap();
    assert_eq!(nothing.results().await.unwrap(), [()]);
    let python = registry.submit::<Vec<Option<bool>>>(&Sweep::shell("echo '[True, None]'"), &options).await.unwrap();
    assert_eq!(python.results().await.unwrap(), [[Some(true), None]]);
}

#[tokio::test]
async fn a_result_of_another_type_is_an_error_that_names_the_job() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let jobs = registry.submit::<u32>(&Sweep::shell("echo many"), &options).await.unwrap();
    let error = jobs.results().await.unwrap_err();
    mentions(&error.to_string(), &["job 1", "u32"]);
    assert!(error.failure().is_none());
}

#[tokio::test]
async fn the_stream_gives_jobs_in_the_order_in_which_they_end() {
    let project = Project::with_programs();
    let (registry, options) = open(&project).await;
    let jobs = registry.submit::<u64>(&over("./gated", 1..=3), &options.set("slots", 3)).await.unwrap();
    let mut ended = jobs.ended();
    for n in [3, 1, 2] {
        project.touch(&format!("open-{n}"));
        let (id, result) = ended.next().await.unwrap();
        assert_eq!((id, result.unwrap()), (n, n));
    }
    assert!(ended.next().await.is_none());
}

#[tokio::test]
async fn a_failure_carries_its_reason_and_the_end_of_its_log() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let sweep = Sweep::shell("seq 1000 >&2; echo out of luck >&2; exit 7");
    let error = registry.submit::<()>(&sweep, &options).await.unwrap().results().await.unwrap_err();
    let failure = error.failure().unwrap();
    assert_eq!(
        (error.kind(), failure.job, failure.reason, failure.exit_code),
        (ErrorKind::Job, 1, Some(Reason::Exit), Some(7))
    );
    assert!(failure.log_tail.trim_end().ends_with("999\n1000\nout of luck") && failure.log_tail.lines().count() < 100);
    mentions(&error.to_string(), &["job 1", "out of luck"]);

    let slow = registry.submit::<()>(&Sweep::command(["sleep", "1000"]), &options.resource("timeout", "0.2s")).await;
    assert_eq!(slow.unwrap().results().await.unwrap_err().failure().unwrap().reason, Some(Reason::Timeout));
}

#[tokio::test]
async fn an_awaited_job_is_retried_and_ends_only_with_its_last_attempt() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let options = options.set("retries", 1).set("unattended", false).resource("env.BASE", 40);
    let sweep = Sweep::shell("echo $(( BASE + {{job.attempt}} )); test {{job.attempt}} = 2");
    assert_eq!(registry.submit::<u32>(&sweep, &options).await.unwrap().results().await.unwrap(), [42]);
}

#[tokio::test]
async fn cancelling_stops_a_job_and_wakes_whoever_awaits_it() {
    let project = Project::with_programs();
    let (registry, options) = open(&project).await;
    let jobs = registry.submit::<u32>(&over("./gated", 1..=3), &options.set("slots", 3)).await.unwrap();
    let [mut first, second, third] = jobs.handles().try_into().unwrap();
    project.await_starts(3);
    begin_awaiting(&mut first).await;
    first.cancel().await.unwrap();
    assert!(!is_alive(project.pid("pid-1")));
    let error = first.await.unwrap_err();
    assert_eq!((error.kind(), error.failure().unwrap().reason), (ErrorKind::Job, None));
    project.touch("open-2");
    assert_eq!(second.await.unwrap(), 2);
    jobs.cancel().await.unwrap();
    assert_eq!(third.await.unwrap_err().failure().unwrap().job, 3);
    assert_eq!(project.states(), "cancelled done cancelled");
}

#[tokio::test]
async fn dropping_a_handle_leaves_its_job_running_to_be_attached_again() {
    let project = Project::with_programs();
    {
        let (registry, options) = open(&project).await;
        let jobs = registry.submit::<u32>(&over("./gated", [1]), &options).await.unwrap();
        begin_awaiting(&mut jobs.handles()[0]).await;
    }
    eventually("the job runs", || project.states() == "running");
    project.touch("open");
    let jobs = open(&project).await.0.attach::<u32>("numbers").await.unwrap();
    assert_eq!((jobs.results().await.unwrap(), project.ran()), (vec![1], vec![1]));
}

#[tokio::test]
async fn the_library_and_the_command_line_share_their_sweeps() {
    let project = Project::with_programs();
    let (registry, options) = open(&project).await;
    project.ok("qsweep submit --name numbers -p n=2 -- ./flaky {{n}}");
    assert_eq!(registry.attach::<u32>("numbers").await.unwrap().results().await.unwrap(), [20]);
    let jobs = registry.define::<u32>(&over("./flaky", 1..=3), &options).await.unwrap();
    assert_eq!(project.states(), "done defined defined");
    project.ok("qsweep submit");
    assert_eq!((jobs.results().await.unwrap(), project.ran()), (vec![10, 20, 30], vec![1, 2, 3]));
}

#[tokio::test]
async fn awaiting_a_job_that_was_never_submitted_is_an_error() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let jobs = registry.define::<()>(&Sweep::command(["true"]), &options).await.unwrap();
    mentions(&jobs.results().await.unwrap_err().to_string(), &["job 1", "submit"]);
}

#[tokio::test]
async fn submitting_again_runs_nothing_unless_a_rerun_is_asked_for() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let sweep = Sweep::shell("echo {{job.attempt}}");
    for (rerun, attempt) in [(false, 1), (false, 1), (true, 2)] {
        let jobs = registry.submit::<u32>(&sweep, &options.clone().rerun(rerun)).await.unwrap();
        assert_eq!(jobs.results().await.unwrap(), [attempt]);
    }
}

#[tokio::test]
async fn awaiting_the_last_stage_drives_the_chain() {
    let project = Project::with_programs();
    let (registry, options) = open(&project).await;
    let options = options.set("unattended", false);
    registry.submit::<u32>(&over("./flaky", 1..=3), &options).await.unwrap();
    let each = Sweep::shell("echo $(( {{result}} + {{n}} ))").name("next").each("numbers");
    let each = registry.submit::<u32>(&each, &options).await.unwrap();
    let rows = registry.submit::<u32>(&Sweep::shell("wc -l < {{upstream.results}}").after("next"), &options).await;
    assert_eq!(rows.unwrap().results().await.unwrap(), [3]);
    assert_eq!(each.results().await.unwrap(), [11, 22, 33]);
}

#[tokio::test]
async fn a_bad_request_is_an_input_error_and_leaves_nothing_behind() {
    static UNSERVED: Function<u32, u32> = Function::new("unserved", |n| n);
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let fine = Sweep::command(["true"]);
    let outcomes: [(qsweep::Result<Jobs<u32>>, &str); 6] = [
        (registry.submit(&Sweep::shell("echo {{absent}}"), &options).await, "absent"),
        (registry.submit(&fine, &options.clone().resource("time", 90)).await, "90"),
        (registry.submit(&fine, &options.clone().set("retrys", 1)).await, "retries"),
        (registry.submit(&fine.clone().reps(0), &options).await, "rep"),
        (registry.attach("absent").await, "absent"),
        (registry.map(&UNSERVED, [1], &options).await, "serve"),
    ];
    for (outcome, word) in outcomes {
        let error = outcome.expect_err(word);
        mentions(&error.to_string(), &[word]);
        assert_eq!(error.kind(), ErrorKind::Input, "{error}");
    }
    assert!(!project.has(".qsweep"));
}

#[tokio::test]
async fn thousands_of_handles_are_awaited_at_once_with_no_thread_each() {
    let project = Project::local();
    let (registry, options) = open(&project).await;
    let jobs = registry.submit::<u32>(&over("echo", 1..=3000), &options).await.unwrap();
    let tasks: Vec<_> = jobs.into_iter().map(tokio::spawn).collect();
    tokio::task::yield_now().await;
    assert!(std::fs::read_dir("/proc/self/task").unwrap().count() < 100);
    for (n, task) in (1..).zip(tasks) {
        assert_eq!(task.await.unwrap().unwrap(), n);
    }
}
