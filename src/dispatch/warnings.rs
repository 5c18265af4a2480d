//! What may not go as the user expects of an order, though it is no reason to refuse it.

use std::{collections::BTreeSet, path::Path};

use super::{caller::Caller, draft::Draft};
use crate::{
    config::{Kind, shared},
    model::{Command, Resources},
    registry::{Site, sweep::Sweep, work::Order},
    scheduler::traits,
    worker::launch,
};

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
        match program.contains('/') && !program.contains(' ') {
            true if program.starts_with('/') && !keeps_path => None,
            true if !workdir.join(program).exists() => Some(absent(program, workdir)),
            false if search.is_none() => None,
            _ => launch::locate(program, search, workdir)
                .err()
                .map(|error| format!("the jobs are likely to fail: {error}")),
        }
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
