//! One order before it is entered: what it keeps of an earlier one, and whether it can be carried out.

use std::path::Path;

use super::{
    caller::Caller,
    issue,
    links::{self, Links},
    order::Wish,
};
use crate::{
    config::{Config, Kind, Layer},
    model::{Error, Ranges, Resources, Result, standing::Allowance, words},
    registry::{Book, Environment, View, work::Order},
    scheduler::{
        Connection, detect, environment,
        script::{self, Script},
        traits,
    },
};

/// An order that has been checked, and whose files are not written yet.
pub(super) struct Draft {
    pub(super) order: Order,
    pub(super) config: Config,
    pub(super) jobs: Ranges,
    /// Present unless it keeps an earlier order's.
    pub(super) env: Option<Environment>,
}

/// A QoS that the profile does not list may be asked for by name if the scheduler has it.
fn with_named_qos(config: Config, kind: Kind, links: &Links) -> Result<Config> {
    let listed = &config.settings.qos;
    let Some(name) = config
        .request
        .fixed()?
        .qos
        .filter(|name| kind == Kind::Slurm && !listed.is_empty() && !listed.contains_key(name))
    else {
        return Ok(config);
    };
    let connection = Connection::of(kind, &config.settings);
    let Some(level) = links.connect(connection).survey().levels.into_iter().find(|level| level.name == name) else {
        return Ok(config);
    };
    let limit = level
        .max_time
        .map(|time| format!("max_time = \"{}\"", crate::model::units::exact_duration(time)))
        .unwrap_or_default();
    let text = format!("[qos.{}]\nauto = false\n{limit}", toml::Value::from(name));
    Config::new([vec![Layer::file("the scheduler", text)], config.layers].concat())
}

impl Draft {
    pub(super) fn new(
        book: &Book,
        links: &Links,
        caller: &Caller,
        wish: &Wish,
        (sweep, earlier): (u32, u32),
        jobs: Ranges,
    ) -> Result<Self> {
        let (earlier, personal) =
            (book.orders.get(&earlier), book.sweeps.get(&sweep).map(|sweep| sweep.layers.clone()).unwrap_or_default());
        let kept = earlier.filter(|_| !wish.fresh_env);
        let config = match (earlier, kept) {
            (_, Some(kept)) => Caller { files: Vec::new(), ..caller.clone() }.config(&kept.layers)?,
            (Some(earlier), None) => {
                caller.config(&earlier.layers.iter().filter(|layer| layer.personal).cloned().collect::<Vec<_>>())?
            }
            (None, _) => caller.config(&personal)?,
        };
        let given = caller.flags.parse()?.1;
        let kept_unless = |keys: &[&str]| kept.filter(|_| !keys.iter().any(|key| given.contains_key(*key)));
        let scheduler =
            kept_unless(&["scheduler"]).map_or_else(|| detect::detect(&config.settings), |kept| Ok(kept.scheduler))?;
        let config = with_named_qos(config, scheduler, links)?;
        let template = kept_unless(&["scheduler", "template"]).map(|kept| kept.template.clone());
        let workdir = kept_unless(&["workdir"])
            .map_or_else(|| caller.workdir(&config), |kept| Ok(kept.workdir.clone().into()))?;
        let order = Order {
            sweep,
            layers: config.layers.clone(),
            scheduler,
            template: template
                .map_or_else(|| script::find_template(scheduler, &config.settings).map(|(_, text)| text), Ok)?,
            workdir: workdir
                .to_str()
                .filter(|dir| !dir.contains(char::is_control))
                .ok_or_else(|| Error::input(format!("no job script can hold the directory {workdir:?}")))?
                .into(),
            allowance: Allowance { retries: config.settings.retries, continuations: config.settings.max_continuations },
            outlook: Default::default(),
            ..kept.cloned().unwrap_or(Order { umask: caller.umask, ..Order::default() })
        };
        Ok(Self {
            env: kept.is_none().then(|| environment::to_save(caller.env.clone(), scheduler)),
            order,
            config,
            jobs,
        })
    }

    /// Resolves every job's resources and renders a script, so that nothing is left to refuse later.
    pub(super) fn check(&self, view: &View) -> Result<Vec<(Resources, u32)>> {
        let (kind, settings) = (self.order.scheduler, &self.config.settings);
        let sweep = links::sweep(&view.book, &self.order)?;
        let inherits = sweep.inherits();
        let known = sweep.names.iter().map(String::as_str).chain(crate::model::command::JOB_NAMES);
        if let Some(name) =
            self.config.request.parameters().iter().find(|name| !inherits && !known.clone().any(|known| known == *name))
        {
            return Err(words::unknown("parameter", name, known).at("a resource"));
        }
        let mut kinds = Vec::new();
        for group in issue::groups(view, sweep, &self.config, kind, &self.jobs)? {
            match group.resources {
                Err(error) if inherits && error.message().contains("has no value") => {}
                Ok(_) if group.jobs.first().is_some_and(crate::model::job::is_instance) => {}
                resources => kinds.push((resources?, group.jobs.len())),
            }
        }
        let (origin, path) = (
            script::find_template(kind, settings).map_or("of this sweep".into(), |(origin, _)| origin),
            view.site.root.as_path(),
        );
        for (resources, _) in kinds.iter().take(1).chain(kinds.last()) {
            Script::trial(kind, settings, resources, path, &Environment::default())
                .render(&origin, &self.order.template)?;
        }
        Ok(kinds)
    }

    /// What may not go as the user expects, though it is no reason to refuse.
    pub(super) fn warnings(&self, view: &View, kinds: &[(Resources, u32)]) -> Result<Vec<String>> {
        let (kind, settings, mut warnings) = (self.order.scheduler, &self.config.settings, Vec::new());
        let sweep = links::sweep(&view.book, &self.order)?;
        let mut lacking: Vec<_> = kinds
            .iter()
            .flat_map(|(job, _)| job.optional_keys())
            .filter(|key| traits(kind).lacks.contains(key))
            .collect();
        lacking.extend(settings.cluster.as_ref().filter(|_| kind != Kind::Slurm).map(|_| "cluster"));
        lacking.sort_unstable();
        lacking.dedup();
        if !lacking.is_empty() {
            warnings.push(format!(
                "{kind} has no way to ask for or enforce these, so they are ignored: {}",
                lacking.join(", ")
            ));
        }
        for (_, command) in sweep.present_commands() {
            let program = if let crate::model::Command::Args(args) = &command { args.first() } else { None };
            let is_path =
                |program: &&String| program.contains('/') && !program.starts_with('/') && !program.contains("{{");
            if let Some(program) =
                program.filter(is_path).filter(|path| !Path::new(&self.order.workdir).join(path).exists())
            {
                warnings.push(format!(
                    "there is no {program} in {}, where the jobs start; --workdir names another directory",
                    self.order.workdir
                ));
            }
        }
        let has_memory = kinds.iter().any(|(job, _)| job.memory.is_some());
        let is_told = |section: &str| {
            self.order.layers.iter().any(|layer| layer.parse().is_ok_and(|(_, table)| table.contains_key(section)))
        };
        match kind {
            Kind::Sge if has_memory && !is_told("sge") => {
                warnings.push("memory is asked for as h_vmem per slot; say under [sge] if this site differs".into())
            }
            Kind::Lsf if has_memory && !is_told("lsf") => {
                warnings.push("memory is reserved in MB per host; say under [lsf] if this site differs".into())
            }
            _ => {}
        }
        if view.site.is_local && settings.fs_latency.is_none() && !kind.runs_here() {
            let root = view.site.root.display();
            warnings.push(format!("the registry {root} is on this host's own disk, which the nodes may not see; if they do, set `fs_latency` to say so"));
        }
        Ok(warnings)
    }
}
