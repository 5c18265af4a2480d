//! One order before it is entered: what it keeps of an earlier one, and whether it can be carried out.

use super::{
    caller::Caller,
    issue,
    links::{self, Links},
    order::Wish,
};
use crate::{
    config::{Config, Kind, Layer},
    model::{Error, Ranges, Resources, Result, command::JOB_NAMES, job, standing::Allowance, units, words},
    query::{Depth, Rows},
    registry::{Book, Environment, View, work::Order},
    scheduler::{Connection, detect, environment, script::Script, template},
};

/// What errors call the template that an order holds.
pub(super) const KEPT_TEMPLATE: &str = "of this sweep";

/// An order that has been checked, and whose files are not written yet.
pub(super) struct Draft {
    pub(super) order: Order,
    pub(super) config: Config,
    pub(super) jobs: Ranges,
    /// Present unless it keeps an earlier order's.
    pub(super) env: Option<Environment>,
    /// Names its template in errors.
    origin: String,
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
    let limit =
        level.max_time.map(|time| format!("max_time = \"{}\"", units::exact_duration(time))).unwrap_or_default();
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
        let earlier = book.orders.get(&earlier);
        let personal = book.sweeps.get(&sweep).map(|sweep| sweep.layers.clone()).unwrap_or_default();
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
        let (origin, text) = match kept_unless(&["scheduler", "template"]) {
            Some(kept) => (KEPT_TEMPLATE.into(), kept.template.clone()),
            None => template::find(scheduler, &config.settings)?,
        };
        let workdir = kept_unless(&["workdir"])
            .map_or_else(|| caller.workdir(&config), |kept| Ok(kept.workdir.clone().into()))?;
        let order = Order {
            sweep,
            layers: config.layers.clone(),
            scheduler,
            template: text,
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
            origin,
        })
    }

    /// Resolves every job's resources and renders a script, so that nothing is left to refuse later.
    pub(super) fn check(&self, view: &View) -> Result<Vec<(Resources, u32)>> {
        let kind = self.order.scheduler;
        let settings = &self.config.settings;
        let sweep = links::sweep(&view.book, &self.order)?;
        let inherits = sweep.inherits();
        let known = sweep.names.iter().map(String::as_str).chain(JOB_NAMES);
        if let Some(name) =
            self.config.request.parameters().iter().find(|name| !inherits && !known.clone().any(|known| known == *name))
        {
            return Err(words::unknown("parameter", name, known).at("a resource"));
        }
        let mut kinds = Vec::new();
        for group in issue::groups(view, sweep, &self.config, kind, &self.jobs)? {
            match group.resources {
                Err(_) if inherits && group.lacks_a_value => {}
                Ok(_) if group.jobs.first().is_some_and(job::is_instance) => {}
                Ok(resources) => kinds.push((resources, group.jobs.len())),
                Err(error) if self.config.request.parameters().is_empty() => return Err(error),
                Err(error) => {
                    let row = Rows::new(view)?.get(group.jobs.first().unwrap_or_default(), Depth::Definition)?;
                    return Err(error.at(format!("for {}", words::shorten(&row.label(), 200))));
                }
            }
        }
        for (resources, _) in kinds.iter().take(1).chain(kinds.iter().skip(1).next_back()) {
            Script::trial(kind, settings, resources, &view.site.root, &Environment::default())
                .render(&self.origin, &self.order.template)?;
        }
        Ok(kinds)
    }
}
