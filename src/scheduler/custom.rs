//! A scheduler described by the `[custom]` section alone.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, PLAIN, Refusal, rows, sole},
    runner::{Call, Reply},
    survey::Survey,
};
use crate::config::settings::{self, Pattern, Words};

pub(super) const TRAITS: Traits = Traits { max_array: 1, has_dependencies: false, job_id: "", ..PLAIN };

pub(super) struct Custom(pub(super) settings::Custom);

/// The command with each `{{name}}` filled in, and whether it had the first of them.
fn fill(command: &Words, values: &[(&str, &str)]) -> (Call, bool) {
    let with = |word: &String, values: &[(&str, &str)]| {
        let forms = values.iter().flat_map(|(name, value)| {
            [format!("{{{{{name}}}}}"), format!("{{{{ {name} }}}}")].map(|form| (form, value))
        });
        forms.fold(word.clone(), |word, (form, value)| word.replace(&form, value))
    };
    let has_first = command.0.iter().any(|word| with(word, &values[..1]) != *word);
    (Call::new(command.0.iter().map(|word| with(word, values))), has_first)
}

fn group<'a>(pattern: &Option<Pattern>, line: &'a str, name: &str) -> Option<&'a str> {
    Some(pattern.as_ref()?.0.captures(line)?.name(name)?.as_str())
}

impl Dialect for Custom {
    fn submit(&self, request: &Request<'_>) -> Call {
        match fill(&self.0.submit, &[("script", &request.path.to_string_lossy()), ("name", request.name)]) {
            (call, true) => call,
            (call, false) => call.stdin(request.script),
        }
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        sole(&reply.stdout, |line| group(&self.0.submit_pattern, line, "id")).map(Submitted::accepted)
    }

    fn refusals(&self) -> &'static [Refusal] {
        &[]
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        let reply = ask(Call::new(&self.0.list.0));
        rows(&reply, reply.ok(), |line| {
            let part = |name| group(&self.0.list_pattern, line, name).map(String::from);
            let status = match part("state") {
                Some(state) if self.0.ended_states.contains(&state) => Status::Ended(None),
                Some(state) if self.0.queued_states.contains(&state) => Status::Queued(String::new()),
                _ => Status::Running,
            };
            Some(Listed { id: part("id")?, name: part("name"), indices: None, status })
        })
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        let one = |target: &Target| match fill(&self.0.cancel, &[("id", &target.id)]) {
            (call, true) => call,
            (call, false) => call.args([&target.id]),
        };
        targets.iter().map(one).collect()
    }

    fn explain(&self, _: Ask<'_>, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        Some(Vec::new())
    }

    fn survey(&self, _: Ask<'_>) -> Survey {
        Survey::default()
    }
}
