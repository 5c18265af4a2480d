//! What may not go as the user expects of an order, though it is no reason to refuse it.

use std::{collections::BTreeSet, path::Path};

use super::{caller::Caller, draft::Draft};
use crate::{
    config::{Kind, shared},
    model::{Command, Ranges, Resources},
    registry::{Book, Site, sweep::Sweep, work::Order},
    scheduler::traits,
    sweep::Defined,
    worker::launch,
};

/// What defining had to say, and the defined jobs that will not be as the definition suggests.
pub(super) fn on_definitions(book: &Book, defined: &[Defined], taken: &Ranges) -> Vec<String> {
    let mut warnings = Vec::new();
    for stage in defined {
        warnings.extend(stage.warnings.iter().cloned());
        let outdated = stage.changed.minus(taken);
        if !outdated.is_empty() {
            warnings.push(format!(
                "the file has changed since these jobs were done: {}; `qsweep submit --rerun` with their ids runs \
                 them again",
                outdated.brief()
            ));
        }
        warnings.extend(on_strangers_upstream(book, stage, defined));
    }
    warnings
}

/// A stage is a sweep like any other, so it may have jobs from another file, or from this one before it was changed.
fn on_strangers_upstream(book: &Book, stage: &Defined, defined: &[Defined]) -> Option<String> {
    let dependency = book.sweeps.get(&stage.sweep)?.dependency?;
    let source = defined.iter().find(|other| other.sweep == dependency.sweep)?;
    let others = book.sweeps.get(&source.sweep)?.jobs.minus(&source.jobs);
    (!others.is_empty()).then(|| {
        format!(
            "{} also gets the results of jobs that the sweep {} has from an earlier definition ({}); `qsweep rm` \
             them, or give the stages other names",
            stage.name,
            source.name,
            others.brief()
        )
    })
}

/// Resources that the scheduler ignores, or takes otherwise than they are meant.
fn on_resources(draft: &Draft, kinds: &[(Resources, u32)]) -> Vec<String> {
    let kind = draft.order.scheduler;
    let jobs = || kinds.iter().map(|(job, _)| job);
    let mut lacking: BTreeSet<_> =
        jobs().flat_map(Resources::optional_keys).filter(|key| traits(kind).lacks.contains(key)).collect();
    if draft.config.settings.cluster.is_some() && kind != Kind::Slurm {
        lacking.insert("cluster");
    }
    let mut warnings = Vec::new();
    if !lacking.is_empty() {
        let keys = Vec::from_iter(lacking).join(", ");
        warnings.push(format!("{kind} has no way to ask for or enforce these, so they are ignored: {keys}"));
    }
    let caveats = traits(kind).caveats.iter().filter(|(applies, _)| jobs().any(applies));
    warnings.extend(caveats.map(|(_, text)| format!("{kind} {text}")));
    let assumed = match kind {
        Kind::Sge => "memory is asked for as h_vmem per slot",
        Kind::Lsf => "memory is reserved in MB per host",
        _ => return warnings,
    };
    let is_told =
        draft.order.layers.iter().any(|layer| layer.parse().is_ok_and(|(_, keys)| keys.contains_key(kind.name())));
    if !is_told && jobs().any(|job| job.memory.is_some()) {
        warnings.push(format!("{assumed}; say under [{kind}] if this site differs"));
    }
    warnings
}

/// Programs that could not be started here. Modules and `startup` lines may yet change the `PATH`.
fn on_programs(draft: &Draft, sweep: &Sweep, kinds: &[(Resources, u32)]) -> Vec<String> {
    let workdir = Path::new(&draft.order.workdir);
    let changes_path = |job: &Resources| {
        !(job.modules.is_empty() && job.startup.is_empty() && job.wrapper.is_empty()) || job.env.contains_key("PATH")
    };
    let keeps_path = !kinds.is_empty() && !kinds.iter().any(|(job, _)| changes_path(job));
    let search = draft.env.as_ref().and_then(|env| env.get("PATH")).filter(|_| keeps_path);
    let warning = |(_, command): (u32, Command)| {
        let Command::Args(args) = command else { return None };
        // What comes before the first hole is enough to show a whole line given as one word.
        let program = args.first().filter(|program| {
            program.split("{{").next().is_some_and(|start| start == *program || start.contains(' '))
        })?;
        let is_path = program.contains('/') && !program.contains(' ');
        // A wrapper, such as a container's, may bring absolute paths of its own.
        let can_tell = if is_path { keeps_path || !program.starts_with('/') } else { search.is_some() };
        if !can_tell {
            return None;
        }
        if is_path && !workdir.join(program).exists() {
            return Some(absent(program, workdir));
        }
        launch::locate(program, search, workdir).err().map(|error| format!("the jobs are likely to fail: {error}"))
    };
    sweep.present_commands().into_iter().filter_map(warning).collect()
}

fn absent(path: &str, workdir: &Path) -> String {
    match path.starts_with('/') {
        true => format!("there is no {path} on this host"),
        false => format!(
            "there is no {path} in {}, where the jobs start; --workdir names another directory",
            workdir.display()
        ),
    }
}

/// A problem's `data` need not be a path.
fn on_data(sweep: &Sweep, workdir: &Path) -> Vec<String> {
    let data = sweep.variants.iter().filter_map(|variant| variant.source.as_ref()?.1.as_ref());
    data.filter(|data| !data.contains(':') && !workdir.join(data).exists()).map(|data| absent(data, workdir)).collect()
}

fn on_the_disk(draft: &Draft, site: &Site) -> Option<String> {
    let Order { scheduler, host, .. } = &draft.order;
    let is_in_doubt = site.is_local && !scheduler.runs_here() && draft.config.settings.fs_latency.is_none();
    (is_in_doubt && !shared::is_known(host, *scheduler, &site.root)).then(|| {
        let root = site.root.display();
        format!(
            "the registry {root} is on this host's own disk, which the nodes may not see; `qsweep doctor` finds out"
        )
    })
}

pub(super) fn on_unread_file(draft: &Draft, caller: &Caller) -> Option<String> {
    let file = caller.files.last().filter(|file| caller.names_a_file && !draft.order.layers.contains(file))?;
    Some(format!("a retry keeps its configuration, so {} has no effect; --fresh-env reads it", file.origin()))
}

/// `kinds` are the different resources among the order's jobs.
pub(super) fn of(draft: &Draft, sweep: &Sweep, site: &Site, kinds: &[(Resources, u32)]) -> Vec<String> {
    [
        on_resources(draft, kinds),
        on_programs(draft, sweep, kinds),
        on_data(sweep, draft.order.workdir.as_ref()),
        Vec::from_iter(on_the_disk(draft, site)),
    ]
    .concat()
}
