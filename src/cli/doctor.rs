//! `doctor`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use super::{Exit, Globals, console, flags::FlagArgs, wait};
use crate::{
    config::{Config, Kind, Layer, shared},
    dispatch::{Engine, Reach, caller::Caller, order::Wish},
    model::{Command, Error, JobId, Millis, Ranges, Result, State, units},
    query::{Depth, Rows, chain, failures},
    registry::{Environment, Site, machine, sweep::Feed, work::Purpose},
    scheduler::{self, Connection, detect, script::Script, template},
    sweep::Definition,
};

/// Check the set-up step by step, and send a tiny job through the real queue
///
/// A second tiny job, which only the unattended allocation can send, shows whether nodes can submit. Both use a
/// registry of their own beside yours, which is removed again. It exits with 1 if a step fails.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep doctor
  qsweep doctor --partition gpu --gpus 1 --patience 30m")]
pub(super) struct Doctor {
    /// How long to wait in the queue
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = wait::patience)]
    patience: Millis,
    #[command(flatten)]
    flags: FlagArgs,
}

const TOKEN: &str = "qsweep-doctor";

/// Prints how a step went. `None` if it failed.
fn step<T>(name: &str, remedy: &str, outcome: Result<(T, String)>) -> Option<T> {
    let (mark, detail) = match &outcome {
        Ok((_, detail)) => ("ok", detail.clone()),
        Err(error) => ("FAILED", format!("{error}\nremedy: {remedy}")),
    };
    report(mark, name, &detail);
    outcome.ok().map(|(value, _)| value)
}

fn report(mark: &str, name: &str, detail: &str) {
    let _ =
        console::print(format!("{mark:8}{name:18}{}\n", console::tame(detail).replace('\n', &format!("\n{:26}", ""))));
}

fn check_template(kind: Kind, config: &Config, site: &Site) -> Result<((), String)> {
    let fitting = scheduler::fitting(kind, &config.settings);
    let resources = config.request.without_parameters().resolve(&|_| None, fitting)?;
    let (origin, text) = template::find(kind, &config.settings)?;
    Script::trial(kind, &config.settings, &resources, &site.root, &Environment::default())
        .render(&origin, &text)
        .map(|_| ((), origin))
}

struct Trial {
    engine: Engine,
    deadline: Millis,
}

impl Trial {
    fn submit(&mut self, mut caller: Caller, kind: Kind) -> Result<((), String)> {
        // Hooks are for real sweeps, and a short job starts sooner.
        let text =
            "retries = 0\nresources.time = '5m'\n[hooks]\nbefore_submit = ':'\nafter_submit = ':'\nsweep_end = ':'";
        caller.files.push(Layer::file("doctor", text.into()));
        caller.env.set("QSWEEP_DOCTOR", TOKEN);
        let job = |name: &str, upstream| Definition {
            name: Some(name.into()),
            command: Some(Command::Shell("echo \"$QSWEEP_DOCTOR\"".into())),
            upstream,
            ..Definition::default()
        };
        let definitions = vec![job("doctor", None), job("doctor-next", Some(("doctor".into(), Feed::After)))];
        let placed = self.engine.place(&caller, &Wish { definitions, ..Wish::default() })?;
        self.engine.launch(&placed)?.trouble.map_or(Ok(()), |trouble| Err(trouble.error))?;
        self.engine.detach()?;
        Ok(((), format!("{kind} took a job")))
    }

    /// Only watches, so that whatever is sent from here on is sent unattended.
    fn see_through(&mut self, job: JobId) -> Result<((), String)> {
        let began = Instant::now();
        loop {
            let book = self.engine.poll(Reach::Observe)?.book;
            let state = book.standings.get(job).unwrap_or_default().state;
            let tender = book.batches.iter().find(|(_, batch)| matches!(batch.purpose, Purpose::Tend { .. }));
            match chain::blocked(&book, &Ranges::one(job)).pop() {
                _ if !state.is_live() => break,
                Some(blocked) => return Err(Error::system(blocked.why)),
                None if state == State::Waiting
                    && job > 1
                    && tender.is_none_or(|(_, batch)| !batch.stuck.is_empty()) =>
                {
                    let obstacle = book.orders.values().find_map(|order| Some(order.outlook.obstacle.clone()?.why));
                    return Err(Error::system(
                        obstacle.unwrap_or("the unattended allocation did not run, or could not send the job".into()),
                    ));
                }
                None if machine::now() > self.deadline || self.engine.is_interrupted() => {
                    let reason = book
                        .batches
                        .values()
                        .find_map(|batch| batch.pending.as_ref())
                        .map(|why| format!(" ({why})"))
                        .unwrap_or_default();
                    return Err(Error::system(format!("it is still {state}{reason}; --patience waits longer")));
                }
                None => self.engine.registry.site.disk.pause(self.engine.pause()),
            }
        }
        let view = self.engine.registry.view()?;
        let mut rows = Rows::new(&view)?;
        let row = rows.get(job, Depth::Result)?;
        match &row.attempt {
            Some(attempt) if row.raw == TOKEN.as_bytes() => Ok((
                (),
                format!(
                    "ran on {} after {}",
                    attempt.host,
                    units::rough_duration(began.elapsed().as_millis() as Millis)
                ),
            )),
            _ if row.standing.state == State::Done => Err(Error::system("it ran without the submitter's environment")),
            attempt => {
                let log = attempt
                    .as_ref()
                    .map(|attempt| rows.outputs.tail(job, attempt, 10))
                    .transpose()?
                    .unwrap_or_default();
                Err(Error::system(
                    format!("it ended {}: {}\n{log}", row.standing.state, failures::explain(&mut rows, &row)?)
                        .trim_end(),
                ))
            }
        }
    }

    fn run(&mut self, caller: Caller, kind: Kind, is_unattended: bool) -> Option<()> {
        step(
            "submission",
            "give the account, partition or QoS that the site demands under [resources]; -v shows the command",
            self.submit(caller, kind),
        )?;
        let remedy = "keep the registry on a filesystem that the nodes share, and see to `modules` and `startup`";
        step("job", remedy, self.see_through(1))?;
        let advice = "retries and later stages then need `qsweep wait`, or `qsweep advance` \
            from cron; `via` and [unattended_resources] may help";
        match is_unattended.then(|| self.see_through(2)) {
            Some(Ok(_)) => report("ok", "nodes can submit", "a second job was sent unattended"),
            Some(Err(error)) => report("warning", "nodes can submit", &format!("no: {error}\nremedy: {advice}")),
            None => report("skipped", "nodes can submit", "`unattended` is off"),
        }
        Some(())
    }

    fn clean_up(mut self) {
        self.engine.interrupted.store(false, Ordering::Relaxed);
        if self.engine.registry.exists().unwrap_or(false) {
            let _ = self.engine.kill(|view| Ok(view.book.jobs())).and_then(|_| self.engine.see_kill_through(15_000));
        }
        let _ = std::fs::remove_dir_all(&self.engine.registry.site.root);
    }
}

impl Doctor {
    fn examine(self, globals: &Globals, interrupted: Arc<AtomicBool>) -> Option<()> {
        let read = self.flags.flags().and_then(|flags| globals.caller(&flags)).and_then(|caller| {
            let config = caller.config(&[])?;
            let files = caller.files.iter().map(Layer::origin).collect::<Vec<_>>().join(", ");
            Ok((
                (caller.clone(), config),
                if files.is_empty() { "built in only; `qsweep init` writes a profile".into() } else { files },
            ))
        });
        let (caller, config) =
            step("configuration", "correct that; `qsweep config` shows each setting and its source", read)?;
        let ask = detect::detect(&config.settings).and_then(|kind| {
            scheduler::connect(Connection::of(kind, &config.settings))
                .list(&[])
                .map(|_| (kind, format!("{kind} answers")))
        });
        let kind =
            step("scheduler", "work on a login node, load the scheduler's module, or set `scheduler` or `via`", ask)?;
        let probe = Site::new(&globals.registry_path()).and_then(|site| {
            site.check_changeable().and_then(|()| site.probe())?;
            let place = if site.is_local { "this host's own disk" } else { "a shared filesystem" };
            let detail = format!("{} is on {place}, and hard links work there", site.root.display());
            Ok((site, detail))
        });
        let site =
            step("filesystem", "give --registry a directory of your own on a filesystem with hard links", probe)?;
        step(
            "template",
            "correct it or the resources; `qsweep template` prints the built-in one",
            check_template(kind, &config, &site),
        )?;
        let parent = site.root.ancestors().skip(1).find(|dir| dir.is_dir()).unwrap_or(&site.root);
        let mut engine =
            Engine::new(Site { root: parent.join(format!(".{TOKEN}-{:x}", machine::random())), ..site.clone() });
        engine.interrupted = interrupted;
        let mut trial = Trial { engine, deadline: machine::now() + self.patience };
        let outcome = trial.run(caller, kind, config.settings.unattended);
        trial.clean_up();
        if outcome.is_some() && site.is_local && !kind.runs_here() {
            // If this fails, `submit` only goes on warning.
            let _ = shared::note(&machine::host_name(), kind, parent);
        }
        outcome
    }

    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let globals = globals.clone();
        let flag = Arc::default();
        let mut signals = console::Signals::catch()?;
        let interrupted = Arc::clone(&flag);
        let passed =
            signals.shield(&flag, super::aside(move || Ok(self.examine(&globals, interrupted).is_some()))).await?;
        Ok(if signals.seen.is_some() { Exit::Interrupted } else { Exit::unless(!passed) })
    }
}
