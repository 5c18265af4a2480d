//! What may not go as the user expects of an order, though it is no reason to refuse it.

use std::{collections::BTreeSet, path::Path};

use super::draft::Draft;
use crate::{
    config::{Kind, shared},
    model::{Command, Resources},
    registry::{Site, sweep::Sweep, work::Order},
    scheduler::traits,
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

/// Programs and data that the jobs will not find. A `startup` line may yet make them.
fn on_paths(order: &Order, sweep: &Sweep) -> Vec<String> {
    let commands = sweep.present_commands();
    let programs = commands.iter().filter_map(|(_, command)| match command {
        Command::Args(args) => args.first().filter(|program| program.contains('/') && !program.starts_with('/')),
        _ => None,
    });
    // Data need not be a file.
    let data = sweep
        .variants
        .iter()
        .filter_map(|variant| variant.source.as_ref()?.1.as_ref())
        .filter(|data| !data.contains(':'));
    let is_absent = |path: &&String| !path.contains("{{") && !Path::new(&order.workdir).join(path).exists();
    let warning = |path: &String| match path.starts_with('/') {
        true => format!("there is no {path}"),
        false => {
            format!("there is no {path} in {}, where the jobs start; --workdir names another directory", order.workdir)
        }
    };
    programs.chain(data).filter(is_absent).map(warning).collect()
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

/// `kinds` are the different resources among the order's jobs.
pub(super) fn of(draft: &Draft, sweep: &Sweep, site: &Site, kinds: &[(Resources, u32)]) -> Vec<String> {
    [on_resources(draft, kinds), on_paths(&draft.order, sweep), Vec::from_iter(on_the_disk(draft, site))].concat()
}
