//! Jinja expressions: in `{{ }}` within arguments and resources, and bare in `--where` and `--only`.

use std::{collections::BTreeMap, ffi::OsStr, path::Path, sync::LazyLock};

use minijinja::{Environment, UndefinedBehavior, Value as Jinja};

use super::{Error, Result, Value, error::refuse, words};

/// Steps that one expression or template may take.
const FUEL: u64 = 200_000;
/// The longest argument that Linux passes to a program.
const MAX_TEXT: usize = 128 * 1024;
const MAX_SOURCE: usize = 4096;

/// Strict and bounded, with the filters for paths and shell words.
pub(crate) fn environment() -> Environment<'static> {
    fn part(text: Option<&OsStr>) -> String {
        text.unwrap_or_default().to_string_lossy().into_owned()
    }
    let mut env = Environment::new();
    env.set_undefined_behavior(UndefinedBehavior::Strict);
    env.set_fuel(Some(FUEL));
    env.set_recursion_limit(100);
    env.add_filter("stem", |path: Jinja| part(Path::new(&path.to_string()).file_stem()));
    env.add_filter("basename", |path: Jinja| part(Path::new(&path.to_string()).file_name()));
    env.add_filter("ext", |path: Jinja| part(Path::new(&path.to_string()).extension()));
    env.add_filter("dirname", |path: Jinja| match part(Path::new(&path.to_string()).parent().map(Path::as_os_str)) {
        parent if parent.is_empty() => ".".into(),
        parent => parent,
    });
    env.add_filter("quote", |word: Jinja| words::quote(&word.to_string()));
    env
}

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(environment);

/// Gives the value of a name.
pub(crate) type Lookup<'a> = &'a dyn Fn(&str) -> Option<Value>;

pub(crate) struct Expression {
    source: String,
    /// The dotted names that it reads.
    names: Vec<String>,
    /// Absent for a bare name, whose value passes untouched.
    compiled: Option<minijinja::Expression<'static, 'static>>,
}

pub(crate) fn is_identifier(name: &str) -> bool {
    name.starts_with(|c: char| c.is_alphabetic() || c == '_') && name.chars().all(|c| c.is_alphanumeric() || c == '_')
}

fn to_jinja(value: &Value, as_text: bool) -> Jinja {
    match value {
        Value::Null => Jinja::from(()),
        Value::Bool(value) => Jinja::from(*value),
        Value::Number(text) if !as_text => match text.parse::<i64>() {
            Ok(whole) => Jinja::from(whole),
            Err(_) => text.parse::<i128>().map_or_else(|_| Jinja::from(value.as_f64()), Jinja::from),
        },
        Value::Json(text) => serde_json::from_str(text).unwrap_or_default(),
        _ => Jinja::from(value.plain().as_ref()),
    }
}

/// Turns dotted names into nested maps.
fn nest(fields: Vec<(&str, Jinja)>) -> Jinja {
    let mut map = BTreeMap::new();
    let mut groups = BTreeMap::<&str, Vec<_>>::new();
    for (name, value) in fields {
        match name.split_once('.') {
            Some((head, rest)) => groups.entry(head).or_default().push((rest, value)),
            None => drop(map.insert(name.to_owned(), value)),
        }
    }
    map.extend(groups.into_iter().map(|(head, fields)| (head.to_owned(), nest(fields))));
    Jinja::from(map)
}

/// Jinja's word for an operator of another language.
fn foreign_operator(source: &str) -> Option<String> {
    let rest = ["==", "!=", "<=", ">="].iter().fold(source.to_owned(), |rest, known| rest.replace(known, " "));
    let (theirs, ours) = [("&&", "and"), ("||", "or"), ("&", "and"), ("!", "not"), ("=", "==")]
        .into_iter()
        .find(|(theirs, _)| rest.contains(theirs))?;
    Some(format!("write `{ours}` for `{theirs}`"))
}

impl Expression {
    pub(crate) fn parse(source: &str) -> Result<Self> {
        let source = source.trim();
        if source.split('.').all(is_identifier) && !matches!(source, "true" | "false" | "True" | "False") {
            return Ok(Self { source: source.into(), names: vec![source.into()], compiled: None });
        }
        if source.len() > MAX_SOURCE {
            refuse!("an expression may have at most {MAX_SOURCE} characters");
        }
        let compiled = ENVIRONMENT.compile_expression_owned(source.to_owned()).map_err(|error| {
            let error = Error::input(format!("`{source}` is not an expression: {}", describe(&error)));
            error.or_hint(words::look_alike(source).or_else(|| foreign_operator(source)))
        })?;
        let mut names: Vec<_> = compiled.undeclared_variables(true).into_iter().collect();
        names.retain(|name| !["range", "dict"].contains(&name.as_str()));
        names.sort();
        Ok(Self { source: source.into(), names, compiled: Some(compiled) })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub(crate) fn is_bare(&self) -> bool {
        self.compiled.is_none()
    }

    /// Whether it says itself what to do about a name that has no value.
    pub(crate) fn has_fallback(&self) -> bool {
        ["default", "defined"].iter().any(|word| self.compiled.is_some() && self.source.contains(word))
    }

    fn evaluate(&self, lookup: Lookup<'_>, as_text: bool) -> Result<Jinja> {
        let mut fields = Vec::new();
        for name in self.names() {
            match lookup(name) {
                Some(value) => fields.push((name, to_jinja(&value, as_text))),
                None if self.has_fallback() => {}
                None => refuse!("`{name}` has no value"),
            }
        }
        match &self.compiled {
            Some(compiled) => compiled.eval(nest(fields)),
            None => Ok(fields.pop().map(|(_, value)| value).unwrap_or_default()),
        }
        .map_err(|error| Error::input(format!("`{}` failed: {}", self.source, describe(&error))))
    }

    pub(crate) fn holds(&self, lookup: Lookup<'_>) -> Result<bool> {
        Ok(self.evaluate(lookup, false)?.is_true())
    }

    fn render(&self, lookup: Lookup<'_>) -> Result<String> {
        if self.compiled.is_none() {
            let value = lookup(&self.source).ok_or_else(|| Error::input(format!("`{}` has no value", self.source)))?;
            return Ok(value.plain().into_owned());
        }
        // `{{ "x" ~ lr }}` must keep `1e-3` as typed; only arithmetic and comparisons need it as a number.
        let computes = self.source.contains(['*', '+', '<', '>', '=']) || self.source.contains(" i");
        let respelt = |name| lookup(name).is_some_and(|value| to_jinja(&value, false).to_string() != value.plain());
        let as_text = (!computes && self.names().any(respelt)).then(|| self.evaluate(lookup, true).ok()).flatten();
        match as_text.map_or_else(|| self.evaluate(lookup, false), Ok)? {
            value if value.is_undefined() || value.is_none() => refuse!("`{}` gives no value", self.source),
            value if value.len().is_some_and(|length| length > MAX_TEXT) => {
                refuse!("`{}` gives more than {MAX_TEXT} characters", self.source)
            }
            value => Ok(value.to_string()),
        }
    }
}

pub(crate) fn all_hold<'a>(mut filters: impl Iterator<Item = &'a Expression>, lookup: Lookup<'_>) -> Result<bool> {
    filters.try_fold(true, |holds, filter| Ok(holds && filter.holds(lookup)?))
}

pub(crate) fn describe(error: &minijinja::Error) -> String {
    error.detail().map_or_else(|| error.kind().to_string(), |detail| format!("{}: {detail}", error.kind()))
}

/// Text with `{{ }}` in it. Nothing else is special, so awk, JSON and `${#a[@]}` pass through.
pub(crate) struct Pattern {
    /// One more than there are holes.
    pub(crate) literals: Vec<String>,
    pub(crate) holes: Vec<Expression>,
}

/// Where the `}}` that closes an expression stands.
fn closing(text: &str) -> Option<usize> {
    let (mut quote, mut depth, mut escaped) = (None, 0usize, false);
    text.char_indices().find_map(|(at, c)| {
        match (quote, c) {
            _ if escaped => escaped = false,
            (Some(_), '\\') => escaped = true,
            (Some(open), _) => quote = Some(open).filter(|&open| open != c),
            (None, '"' | '\'') => quote = Some(c),
            (None, '{') => depth += 1,
            (None, '}') if depth == 0 && text[at..].starts_with("}}") => return Some(at),
            (None, '}') => depth = depth.saturating_sub(1),
            _ => {}
        }
        None
    })
}

impl Pattern {
    pub(crate) fn parse(mut text: &str) -> Result<Self> {
        let advice = "for two literal braces write {{ '{{' }}";
        let (mut literals, mut holes) = (Vec::new(), Vec::new());
        while let Some(first) = text.find("{{") {
            // In `{{{x}}}` the outer braces are text.
            let inside = text[first..].trim_start_matches('{');
            let end = closing(inside).ok_or_else(|| {
                Error::input(format!("`{}` is never closed", words::shorten(&text[first..], 40))).hint(advice)
            })?;
            literals.push(text[..text.len() - inside.len() - 2].to_owned());
            holes.push(Expression::parse(&inside[..end]).map_err(|error| error.or_hint(Some(advice.into())))?);
            text = &inside[end + 2..];
        }
        literals.push(text.to_owned());
        Ok(Self { literals, holes })
    }

    pub(crate) fn values(&self, lookup: Lookup<'_>) -> Result<Vec<String>> {
        self.holes.iter().map(|hole| hole.render(lookup)).collect()
    }

    pub(crate) fn render(&self, lookup: Lookup<'_>) -> Result<String> {
        let mut text = String::new();
        for (at, literal) in self.literals.iter().enumerate() {
            text += literal;
            if let Some(hole) = self.holes.get(at) {
                text += &hole.render(lookup)?;
            }
        }
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(text: &str) -> Result<String> {
        let values = [("lr", "1e-3"), ("n", "250"), ("id", "007"), ("file", "in/a b.tar.gz"), ("job.seed", "9")];
        let lookup = |name: &str| values.iter().find(|(key, _)| *key == name).map(|(_, text)| Value::typed(text));
        Pattern::parse(text)?.render(&lookup)
    }

    #[test]
    fn values_pass_as_typed_and_compute_as_numbers() {
        assert_eq!(
            render("{{lr}} {{ id }} {{'x' ~ lr}} {{n // 100}}M {{lr * 1000}}").unwrap(),
            "1e-3 007 x1e-3 2M 1.0"
        );
        assert_eq!(render("{{job.seed + 1}} {{file|stem}} {{file|dirname}} {{file|ext}}").unwrap(), "10 a b.tar in gz");
        assert_eq!(render("{{missing|default(4)}}").unwrap(), "4");
    }

    #[test]
    fn only_double_braces_are_special() {
        for text in ["${#a[@]} {% x %} {# y #}", r#"{"a":{"b":1}}"#, "awk '{print $1}'"] {
            assert_eq!(render(text).unwrap(), text);
        }
        assert_eq!(render(r#"{"n":{{n}}} {{{n}}} {{ '{{' }}"#).unwrap(), r#"{"n":250} {250} {{"#);
    }

    #[test]
    fn mistakes_and_runaway_work_are_errors() {
        for text in ["{{nope}}", "{{n", "{{n +}}", "{{none}}", "{{n // 0}}", "{{'x' * 10**7}}", "{{range(10**9)}}"] {
            assert!(render(text).is_err(), "{text}");
        }
    }

    #[test]
    fn text_without_holes_is_never_changed() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let text: String =
                (0..rng.usize(..12)).map(|_| rng.choice(Vec::from_iter("{{}}'\"\\n é%#".chars())).unwrap()).collect();
            let rendered = render(&text);
            assert!(text.contains("{{") || rendered.unwrap() == text);
        }
    }
}
