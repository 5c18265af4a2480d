use super::*;
use crate::model::{Resources, Value, attempt::Asked, resources::Memory};

const HOUR: u64 = 3_600_000;

fn resolve_with(layers: &[&str], boost: Asked) -> Result<Resources> {
    let mut all = vec![Layer::file("site.toml", include_str!("../../config/site.toml").into())];
    all.extend(
        layers.iter().map(|text| Layer::file("mine.toml", format!("[resources]\n{}", text.replace("; ", "\n")))),
    );
    let config = Config::new(all)?;
    let fitting = Fitting { settings: &config.settings, boost, time_step: 60_000 };
    config.request.resolve(&|name| (name == "n").then(|| Value::typed("3")), fitting)
}

fn resolve(layers: &[&str]) -> Resources {
    resolve_with(layers, Asked::default()).unwrap()
}

fn refusal(layer: &str) -> String {
    resolve_with(&[layer], Asked::default()).unwrap_err().to_string()
}

fn time_and_qos(resources: Resources) -> (u64, String) {
    (resources.time.unwrap(), resources.qos.unwrap())
}

#[test]
fn a_time_alone_gets_the_smallest_qos_that_fits() {
    assert_eq!(time_and_qos(resolve(&["minutes = 30"])), (HOUR / 2, "short".into()));
    assert_eq!(time_and_qos(resolve(&["walltime = 10800"])), (3 * HOUR, "medium".into()));
    assert_eq!(time_and_qos(resolve(&["days = 3"])), (72 * HOUR, "long".into()));
}

#[test]
fn of_a_time_and_a_qos_that_clash_the_higher_layer_stands() {
    assert_eq!(time_and_qos(resolve(&["qos = 'short'"])), (HOUR, "short".into()));
    assert_eq!(time_and_qos(resolve(&["qos = 'short'", "hours = 2"])), (2 * HOUR, "medium".into()));
    assert!(refusal("qos = 'short'; hours = 2").contains("over the limit of the QoS `short`"));
}

#[test]
fn with_neither_the_default_qos_gives_the_time() {
    let site = Layer::file("site", "default_qos = 'a'\n[qos.a]\nmax_time = '2h'\n[qos.b]\nmax_time = '1h'".into());
    let config = Config::new(vec![site]).unwrap();
    let fitting = Fitting { settings: &config.settings, boost: Asked::default(), time_step: 1 };
    assert_eq!(time_and_qos(config.request.resolve(&|_| None, fitting).unwrap()), (2 * HOUR, "a".into()));
}

#[test]
fn refusals_name_the_cause_and_the_line() {
    for (layer, expected) in [
        ("hours = 1; minutes = 5", "mine.toml:3: `hours` and `minutes` both set the time"),
        ("mem = '1G'; memory = 100", "both set the mem"),
        ("qos = 'interactive'", "not for batch jobs"),
        ("days = 8", "no QoS allows the time 8d"),
        ("gpus = 3", "3 GPUs, but the limit of the partition `gpu` is 2 GPUs"),
        ("gpus = 1; partition = 'compute'", "the limit of the partition `compute` is 0 GPUs"),
        ("memory = 99", "99 MiB of memory per CPU, but the minimum of this site is 100 MiB"),
        ("partiton = 'gpu'", "did you mean `partition`?"),
        ("partition = 'gpus'", "did you mean `gpu`?"),
        ("comment = \"a\\nb\"", "a newline"),
        ("account = 'a b'", "may not contain ' '"),
        ("nice = 10001", "-10000 to 10000"),
        ("mail_type = 'END,FIAL'", "did you mean `FAIL`?"),
        ("deadline = '2020-01-01'", "in the past"),
        ("mem = '{{m}}G'", "`m` has no value"),
        ("nodes = 2; ntasks = 1", "at least as many tasks"),
    ] {
        assert!(refusal(layer).contains(expected), "{layer}: {}", refusal(layer));
    }
}

#[test]
fn an_unknown_setting_is_refused_with_the_nearest_spelling() {
    let error = Config::new(vec![Layer::file("a.toml", "\nmax_runing = 3".into())]).unwrap_err().to_string();
    assert_eq!(error, "a.toml:2: unknown key `max_runing`\n  hint: did you mean `max_running`?");
}

#[test]
fn spellings_and_parameters_are_read() {
    let resources = resolve(&["mem = '{{n}}G'; omp.threads = 2; r_version = '4.4.3'; wrapper = 'run \"a b\" {{ n }}'"]);
    assert_eq!(resources.memory, Some(Memory::PerJob(3072)));
    assert_eq!((resources.omp_threads, resources.modules), (Some(2), vec!["R/4.4.3".into()]));
    assert_eq!(resources.wrapper, ["run", "a b", "3"]);
    assert_eq!(resolve(&["gpus = 1"]).partition.unwrap(), "gpu");
}

#[test]
fn doubling_chooses_the_qos_anew_and_stops_at_the_limit() {
    let boosted =
        |time, memory_mib| resolve_with(&["qos = 'short'"], Asked { time, memory_mib, timeout: None }).unwrap();
    assert_eq!(time_and_qos(boosted(Some(8 * HOUR), None)), (8 * HOUR, "medium".into()));
    assert_eq!(time_and_qos(boosted(Some(999 * HOUR), None)), (168 * HOUR, "long".into()));
    assert_eq!(boosted(None, Some(1 << 30)).job_memory(), Some(500 * 1024));
}
