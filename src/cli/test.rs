//! `test`.

use std::{
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use super::{Exit, Globals, console, select::one_id};
use crate::{
    config::Kind,
    dispatch::{Engine, caller::Caller},
    model::{
        Context, Error, JobId, Ranges, Result, State,
        command::{Places, Scope},
        error::refuse,
        job::is_instance,
        words,
    },
    query::{Depth, Rows, chain},
    registry::{Environment, Site, View, sweep::Feed},
    scheduler::{fitting, script::Script},
    worker::{guard::Scratch, launch},
};

/// Run one job here, in the foreground, without recording it
///
/// It gets your present environment with the sweep's modules, startup lines and variables, and a temporary job.dir.
#[derive(clap::Args)]
#[command(after_help = "Example:
  qsweep test 17")]
pub(super) struct Test {
    /// The job
    #[arg(value_parser = one_id)]
    id: JobId,
}

/// The jobs that are tried get temporary directories, so that a real attempt's files stay as they are.
struct Trial {
    site: Site,
    scratch: Scratch,
    tried: Vec<JobId>,
}

impl Places for Trial {
    fn job_dir(&self, job: JobId) -> String {
        let dir = if self.tried.contains(&job) { self.scratch.0.join(job.to_string()) } else { self.site.job_dir(job) };
        dir.to_string_lossy().into()
    }

    fn upstream_results(&self, _: &str) -> String {
        self.scratch.0.join("upstream.jsonl").to_string_lossy().into()
    }
}

impl Trial {
    /// True if the job succeeded.
    fn run(&self, view: &View, caller: &Caller, job: JobId) -> Result<bool> {
        let mut rows = Rows::new(view)?;
        let row = rows.get(job, Depth::Definition)?;
        let mut sweep = row.sweep.clone();
        let mut def = row.def;
        let order = view.book.orders.get(&row.standing.order);
        match sweep.feed() {
            _ if !is_instance(job)
                && self.tried.len() == 1
                && chain::gates(&view.book, &sweep, &Ranges::one(job)).open.is_empty() =>
            {
                refuse!("job {job} cannot run before the jobs that it needs are done");
            }
            Some(Feed::Each) => chain::inherit(&mut rows, &mut sweep, &mut def)?,
            Some(_) => {
                let upstream =
                    chain::upstream_rows(view, &sweep, def.param(&sweep.names, "batch").unwrap_or_default())?;
                std::fs::write(self.upstream_results(""), upstream).on("write in", &self.scratch.0)?;
            }
            None => {}
        }
        let config = caller.config(&sweep.layers)?;
        let mut scope =
            Scope { attempt: row.standing.attempts + 1, places: self, ..Scope::at_rest(job, &def, &sweep.names) };
        let request = if is_instance(job) { config.request.without_parameters() } else { config.request.clone() };
        let resources = request.resolve(&|name| scope.get(name), fitting(Kind::Local, &config.settings))?;
        scope.cpus = resources.cpus();
        let workdir = order
            .map(|order| PathBuf::from(&order.workdir))
            .filter(|dir| dir.is_dir())
            .map_or_else(|| caller.workdir(&config), Ok)?;
        std::env::set_current_dir(&workdir).on("enter", &workdir)?;
        let command = sweep
            .present_commands()
            .into_iter()
            .nth(def.variant.into())
            .ok_or_else(|| Error::system("the sweep has no command for this job"))?
            .1;
        let result = self.scratch.0.join("result");
        let invocation = match launch::prepare(&command.compile()?, &scope, &resources, &result) {
            Ok(invocation) => invocation,
            Err((reason, error)) => {
                tracing::error!("job {job} failed ({reason}): {error}");
                return Ok(false);
            }
        };
        let setup = Script::trial(Kind::Local, &config.settings, &resources, Path::new(""), &Environment::current())
            .fill("setup.j2", "{% include \"setup.j2\" %}")?;
        tracing::info!(
            "{}",
            if matches!(command, crate::model::Command::Args(_)) {
                words::quote_all(&invocation.argv)
            } else {
                format!("{command}   with {}", def.json(&sweep.names))
            }
        );
        let script = format!("qsweep_argv=(\"$@\")\n{setup}\nexec \"${{qsweep_argv[@]}}\"");
        let status = Command::new("bash")
            .args(["-c", &script, "qsweep"])
            .args(&invocation.argv)
            .envs(invocation.variables)
            .stdin(Stdio::null())
            .status();
        let status = status.doing(|| "start bash")?;
        if let Ok(bytes) = std::fs::read(&result) {
            tracing::info!("its result: {}", words::shorten(&console::tame(&String::from_utf8_lossy(&bytes)), 2000));
            let _ = std::fs::remove_file(&result);
        }
        match (status.code(), status.signal()) {
            (Some(0), _) => {}
            (Some(code), _) => tracing::error!("it failed with exit code {code}; nothing was recorded"),
            (_, signal) => tracing::error!("it was killed by signal {}; nothing was recorded", signal.unwrap_or(0)),
        }
        Ok(status.success())
    }
}

impl Test {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let caller = globals.caller(&Default::default())?;
        let registry = globals.existing().await?;
        let mut signals = console::Signals::catch()?;
        let work = move |engine: &mut Engine| {
            engine.registry.site.check_owner()?;
            let view = engine.registry.view()?;
            let is_unmade = |maker: &JobId| {
                is_instance(*maker) && view.book.standings.get(*maker).is_none_or(|s| s.state != State::Done)
            };
            let maker = Rows::new(&view)?.get(self.id, Depth::Definition)?.def.needs.filter(is_unmade);
            let scratch = Scratch::new(&[&std::env::temp_dir(), "/tmp".as_ref()])?;
            let trial = Trial { site: view.site.clone(), scratch, tried: maker.into_iter().chain([self.id]).collect() };
            trial.tried.iter().try_fold(true, |all_well, &job| Ok(all_well && trial.run(&view, &caller, job)?))
        };
        // Ctrl-C reaches the job too, and its temporary files go once it has ended.
        let succeeded = signals.shield(&registry.interrupted, registry.call(work)).await?;
        Ok(if signals.seen.is_some() { Exit::Interrupted } else { Exit::unless(!succeeded) })
    }
}
