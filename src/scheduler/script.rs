//! Turns checked resources into a job script. The variables that templates see are in `docs/templates.md`.

use std::{collections::BTreeMap, io::Write, path::Path};

use minijinja::{Value, syntax::SyntaxConfig, value::Serde};
use serde_json::json;

use super::{template::TEMPLATES, traits};
use crate::{
    config::{Kind, Settings, settings::LsfUnit},
    model::{Error, Resources, Result, Token, error::refuse, expression, resources::Memory, words},
    registry::{Environment, work::Shape},
};

const MAX_SCRIPT: usize = 1 << 20;

/// What the allocations run.
pub(crate) enum Duty<'a> {
    Work { folder: &'a Path, workdir: &'a str },
    Tend { registry: &'a Path, after: &'a [String] },
}

pub(crate) struct Script<'a> {
    pub(crate) kind: Kind,
    pub(crate) settings: &'a Settings,
    pub(crate) resources: &'a Resources,
    pub(crate) shape: &'a Shape,
    pub(crate) token: Token,
    pub(crate) sweep: &'a str,
    pub(crate) duty: Duty<'a>,
    pub(crate) log: &'a Path,
    pub(crate) report: &'a Path,
    pub(crate) worker: &'a Path,
    pub(crate) environment: (&'a Path, &'a Environment),
    pub(crate) umask: u32,
}

/// One value of a directive, in double quotes if it needs them.
fn directive(value: Value) -> String {
    let text = value.to_string();
    if words::quote(&text) == text { text } else { format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")) }
}

fn word(path: &Path) -> String {
    words::quote(&path.to_string_lossy())
}

impl<'a> Script<'a> {
    /// For a script that will not be submitted. Every path in it is `dir`.
    pub(crate) fn trial(
        kind: Kind,
        settings: &'a Settings,
        resources: &'a Resources,
        dir: &'a Path,
        env: &'a Environment,
    ) -> Self {
        static SHAPE: Shape = Shape { count: 2, throttle: None, slots: 1, greedy: false, place: None };
        let token = Token::new(0);
        let duty = Duty::Work { folder: dir, workdir: "." };
        Self {
            kind,
            settings,
            resources,
            shape: &SHAPE,
            token,
            sweep: "trial",
            duty,
            log: dir,
            report: dir,
            worker: dir,
            environment: (dir, env),
            umask: 0,
        }
    }

    pub(crate) fn name(&self) -> String {
        self.token.job_name(if matches!(self.duty, Duty::Tend { .. }) { "advance" } else { self.sweep })
    }

    fn index(&self) -> &'static str {
        if self.shape.count > 1 { traits(self.kind).index } else { "1" }
    }

    fn worker_command(&self) -> String {
        let traits = traits(self.kind);
        let worker = word(self.worker);
        let token = self.token;
        match self.duty {
            Duty::Tend { registry, .. } => format!("{worker} tend {} {token}", word(registry)),
            Duty::Work { folder, .. } => format!(
                "{worker} work {} {token} --index {} --slots {}{} --allocation \
                    \"{}\" --restarts \"{}\" --spent \"$SECONDS\"{}",
                word(folder),
                self.index(),
                self.shape.slots,
                if self.shape.greedy { " --greedy" } else { "" },
                if self.shape.count > 1 { traits.element_id } else { traits.job_id },
                traits.restarts,
                match (self.kind, &self.shape.place) {
                    (Kind::Ssh, Some(host)) => format!(" --host {host}"),
                    (Kind::Slurm, _) => " --host \"$SLURMD_NODENAME\"".into(),
                    _ => String::new(),
                },
            ),
        }
    }

    /// The CPUs of a job, unless the user has said otherwise.
    fn threads(&self) -> BTreeMap<&'static str, u32> {
        let Resources { omp_threads, blas_threads, .. } = *self.resources;
        let names = ["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"].map(|name| (name, blas_threads));
        let value = |(name, asked): (&'static str, Option<u32>)| {
            Some((name, asked.or(self.environment.1.get(name).is_none().then(|| self.resources.cpus()))?))
        };
        [("OMP_NUM_THREADS", omp_threads)].into_iter().chain(names).filter_map(value).collect()
    }

    /// What one allocation asks for, which is its slots times a job's resources.
    fn allocation(&self) -> serde_json::Value {
        let (job, slots) = (self.resources, u64::from(self.shape.slots));
        let cpus = u64::from(job.total_cpus()) * slots;
        let gpus = u64::from(job.gpus) * slots;
        let nodes = u64::from(job.nodes.unwrap_or(1));
        let seconds = job.time.map(|time| time.div_ceil(1000));
        let memory = job.job_memory().map(|amount| amount.saturating_mul(slots));
        let share = (gpus * 10_000 / cpus) as f64 / 10_000.0;
        json!({
            "slots": slots,
            "nodes": nodes,
            "ntasks": job.tasks(),
            "ntasks_per_node": u64::from(job.tasks()).div_ceil(nodes),
            "cpus": cpus,
            "cpus_per_task": u64::from(job.cpus()) * slots,
            "cpus_per_node": cpus.div_ceil(nodes),
            "gpus": gpus,
            "gpus_per_node": gpus.div_ceil(nodes),
            "gpus_per_cpu": if gpus % cpus == 0 { json!(gpus / cpus) } else { json!(share) },
            "mem": memory,
            "mem_per_node": memory.map(|amount| amount.div_ceil(nodes)),
            "mem_per_cpu": memory.map(|amount| amount.div_ceil(cpus)),
            "seconds": seconds,
            "minutes": seconds.map(|seconds| seconds.div_ceil(60)),
            "hms": seconds.map(|s| format!("{:02}:{:02}:{:02}", s / 3600, s / 60 % 60, s % 60)),
        })
    }

    fn job_resources(&self) -> serde_json::Value {
        let (job, mut fields) = (self.resources, json!(self.resources));
        let seconds = |time: Option<u64>| json!(time.map(|time| time.div_ceil(1000)));
        for (key, time) in [("time", job.time), ("timeout", job.timeout), ("warn_before", job.warn_before)] {
            fields[key] = seconds(time);
        }
        fields["mem"] = json!(job.job_memory().filter(|_| matches!(job.memory, Some(Memory::PerJob(_)))));
        fields["mem_per_cpu"] = json!(if let Some(Memory::PerCpu(amount)) = job.memory { Some(amount) } else { None });
        fields.as_object_mut().map(|fields| fields.remove("memory"));
        fields
    }

    fn context(&self) -> serde_json::Value {
        let traits = traits(self.kind);
        let job = self.resources;
        let report = self.report.to_string_lossy();

        let letters = [("FAIL", "a"), ("BEGIN", "b"), ("END", "e")].into_iter().filter(|(event, _)| job.mails(event));
        let is_safe = |c: char| c.is_alphanumeric() || "/._-+@".contains(c) || (c == ' ' && traits.quotes_paths);
        let nice = job.nice.unwrap_or(0);
        let was_passed = traits.passes_environment && self.settings.via.is_none() && self.kind != Kind::Ssh;
        json!({
            "name": self.name(),
            "sweep": self.sweep,
            "array": Some(self.shape.count).filter(|&count| count > 1),
            "throttle": self.shape.throttle.filter(|_| self.shape.count > 1),
            "index": self.index(),
            "after": if let Duty::Tend { after, .. } = self.duty { after } else { &[] },
            "workdir": if let Duty::Work { workdir, .. } = self.duty { Some(workdir) } else { None },
            "log": self.log.to_string_lossy(),
            "report": report.chars().all(is_safe).then_some(&report),
            "resources": self.job_resources(),
            "extra": job.extra,
            "allocation": self.allocation(),
            "mail_letters": letters.map(|(_, letter)| letter).collect::<String>(),
            "priority": -nice.signum() * (nice.abs() * 1023 + 9999).div_euclid(10_000),
            "sge": self.settings.sge,
            "pbs": self.settings.pbs,
            "lsf": {
                "reserve_per_task": self.settings.lsf.reserve_per_task,
                "unit_kib": self.settings.lsf.memory_unit.map(|unit| match unit {
                    LsfUnit::Kb => 1,
                    LsfUnit::Mb => 1 << 10,
                    LsfUnit::Gb => 1 << 20,
                }),
            },
            "umask": format!("{:04o}", self.umask),
            "threads": self.threads(),
            "describe": traits.describe,
            "restore_environment": format!(
                "{} environment {}{}",
                word(self.worker),
                word(self.environment.0),
                if was_passed { " --fill" } else { "" }
            ),
            "worker": self.worker_command(),
        })
    }

    /// `origin` names the template in errors.
    pub(crate) fn fill(&self, origin: &str, template: &str) -> Result<String> {
        let failed = |error: minijinja::Error| {
            let name = error.name().filter(|name| !name.is_empty()).unwrap_or(origin);
            let line = error.line().unwrap_or(1);
            let hint =
                template.lines().nth(line.saturating_sub(1)).filter(|_| name == origin).and_then(words::look_alike);
            Error::input(expression::describe(&error)).or_hint(hint).at(format!("{name}:{line}"))
        };
        let mut env = expression::environment();
        let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).keep_trailing_newline(true).build();
        env.set_syntax(syntax.map_err(failed)?);
        env.add_filter("directive", directive);
        env.set_formatter(|out, _, value| match value {
            _ if value.is_none() || value.is_undefined() => Err(minijinja::Error::new(
                minijinja::ErrorKind::UndefinedError,
                "a value that is not set is printed; test it with {% if %} first",
            )),
            _ => Ok(write!(out, "{value}")?),
        });
        for (name, text) in TEMPLATES {
            env.add_template_owned(format!("{name}.j2"), *text).map_err(failed)?;
        }
        // In a shell script `${#` takes a length and opens no comment.
        let source = template.replace("${#", "${{ '{#' }}");
        let mut script = Capped(Vec::new());
        let compiled = env.template_from_named_str("", &source).map_err(failed)?;
        compiled.render_captured_to(Serde(self.context()), &mut script).map_err(failed)?;
        Ok(String::from_utf8_lossy(&script.0).into_owned())
    }

    /// Like [`Self::fill`], and refuses a script that could not work.
    pub(crate) fn render(&self, origin: &str, template: &str) -> Result<String> {
        if self.kind == Kind::Slurm && self.log.to_string_lossy().contains('\\') {
            return Err(
                Error::input("Slurm cannot write logs to a path with a backslash").hint("name another --registry")
            );
        }
        let script = self.fill(origin, template)?;
        if !script.contains(&self.worker_command()) {
            return Err(Error::input(format!("the template {origin} never starts the worker"))
                .hint("end it with {% include \"body.j2\" %}"));
        }
        if !self.kind.is_direct() && self.kind != Kind::Custom && !script.contains(&self.name()) {
            refuse!(
                "the template {origin} must make {{{{ name }}}} the job's name, by which qsweep finds its allocations"
            );
        }
        Ok(script)
    }
}

struct Capped(Vec<u8>);

impl Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_SCRIPT {
            return Err(std::io::Error::other("a job script may have at most 1 MiB"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
