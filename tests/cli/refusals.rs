//! Bad input exits with 2, names its cause and leaves nothing behind.

use crate::support::Project;

#[test]
fn a_bad_definition_is_refused() {
    let project = Project::local();
    let cases: &[(&str, &[&str])] = &[
        ("-p n=1,2", &["no command"]),
        ("-p n -- true", &["-p n", "="]),
        ("-p n=1 -p n=2 -- true", &["`n`"]),
        ("-p job=1 -- true", &["job"]),
        ("-p 'a b=1' -- true", &["a b"]),
        ("-p x=0..1:0 -- true", &["x=0..1:0"]),
        ("-p rate=1 -- echo {{rat}}", &["`rat`", "rate"]),
        ("-- echo {{job.sed}}", &["job.sed", "seed"]),
        ("-p n=1 -- echo '{{n'", &["{{", "closed"]),
        ("-p n=1 -- echo '{{n|nonsense}}'", &["nonsense"]),
        ("-p n=1 --shell 'echo {{m}}'", &["`m`"]),
        ("--shell true -- true", &["--shell"]),
        ("--reps 0 -- true", &["--reps"]),
        ("--seed 2147483648 -- true", &["--seed"]),
        ("-p a=1,2 -p b=1,2,3 --zip a,b -- true", &["zip", "2", "3"]),
        ("-p a=1,2 --zip a,c -- true", &["`c`"]),
        ("-p a=1,2 --only 'b > 1' -- true", &["--only", "`b`"]),
        ("-p a=1,2 --only 'a > 2' -- true", &["--only"]),
        ("-p 'x=uniform(0,1)' -- true", &["--sample"]),
        ("-p 'x=loguniform(0,1)' --sample 2 -- true", &["loguniform"]),
        ("--table absent.csv -- true", &["absent.csv"]),
        ("--files '*.absent' -- true", &["*.absent"]),
        ("--file absent.toml", &["absent.toml"]),
        ("--commands /dev/null", &["no command"]),
        ("--after absent -- true", &["absent"]),
        ("--each absent -- true", &["absent"]),
        ("--workdir absent -- true", &["absent"]),
        ("--template absent.j2 -- true", &["absent.j2"]),
        ("--config absent.toml -- true", &["absent.toml"]),
        ("--workers 0 -- true", &["workers"]),
    ];
    for (flags, words) in cases {
        project.refuses(&format!("qsweep submit {flags}"), words);
    }
}

#[test]
fn run_checks_where_its_results_go_before_it_starts() {
    let project = Project::local();
    project.refuses("qsweep run -o absent/out.csv -- true", &["absent/out.csv"]);
    project.refuses("qsweep run -o out.docx -- true", &["out.docx"]);
    project.refuses("qsweep run -p n=1 --group-by n --agg meen -- true", &["meen", "mean"]);
}

#[test]
fn a_sweep_may_have_ten_million_jobs_and_no_more() {
    let project = Project::local();
    let sources = [
        "-p a=1..1000000000000",
        "-p a=1..10000001",
        "-p a=0..1:0.000000000001",
        "-p a=1..100000 -p b=1..100000 -p c=1..100000 -p d=1..100000",
        "-p a=1..1000 --reps 4000000000",
        "-p 'a=uniform(0,1)' --sample 4000000000",
        "-p a=1..100000 -p b=1..100000 --only 'a == b'",
    ];
    for source in sources {
        project.refuses(&format!("ulimit -v 2000000; qsweep add {source} -- true"), &["limit"]);
    }
}

#[test]
fn a_template_may_do_only_so_much_work() {
    let project = Project::local();
    let loops = "{% for a in range(9999) %}{% for b in range(9999) %}{% for c in range(9999) %}";
    project.write("endless.j2", format!("{loops}{}{{% include 'body.j2' %}}", "{% endfor %}".repeat(3)));
    project.write("deep.toml", format!("command = ['true']\nparams.a = {}{}", "[".repeat(50_000), "]".repeat(50_000)));
    let nested = format!("-- echo '{{{{ {}1{} }}}}'", "(".repeat(1500), ")".repeat(1500));
    let cases = [
        "-- echo '{{ \"x\" * 10000000000 }}'",
        "-- echo '{{ range(10000000000)|list }}'",
        "-- echo '{{ ([1] * 10000000000)|list|length }}'",
        "-- echo '{{ \"x\"|indent(10000000000, true) }}'",
        "--template endless.j2 -- true",
        "--file deep.toml",
        &nested,
    ];
    for flags in cases {
        project.refuses(&format!("ulimit -v 2000000; qsweep submit {flags}"), &["error"]);
    }
}

#[test]
fn a_sweeps_name_cannot_be_reused_for_another_command_or_seed() {
    let project = Project::local();
    project.ok("qsweep add --name fit --seed 1 -p n=1 -- echo {{n}}");
    project.refuses("qsweep submit --name fit -p n=1,2 -- echo other {{n}}", &["fit", "qsweep edit"]);
    project.refuses("qsweep submit --name fit --seed 2 -p n=1,2 -- echo {{n}}", &["fit", "seed"]);
}

#[test]
fn reading_makes_no_registry() {
    let project = Project::local();
    for command in "status,jobs,results,show 1,logs 1,errors,wait,kill,retry,submit,gc,check,bundle out".split(',') {
        project.refuses(&format!("qsweep {command}"), &["no registry", "--registry"]);
    }
}

#[test]
fn a_directory_with_other_files_does_not_become_a_registry() {
    let project = Project::local();
    project.write("thesis/data/table.csv", "precious");
    project.refuses("qsweep add --registry thesis -- true", &["thesis"]);
    project.refuses("qsweep add --registry qsweep.toml -- true", &["not a directory"]);
}

#[test]
fn a_bad_selection_or_column_is_refused() {
    let project = Project::local();
    project.ok("qsweep run --name train -p rate=1,2 -- echo '{\"loss\": 1}'");
    let cases: &[(&str, &[&str])] = &[
        ("show 3", &["no job 3"]),
        ("logs 3", &["no job 3"]),
        ("test 3", &["no job 3"]),
        ("kill 3", &["no job 3"]),
        ("logs 1 --attempt 2", &["1 attempt"]),
        ("jobs train", &["--sweep"]),
        ("jobs --sweep trian", &["trian", "train"]),
        ("results --where 'los < 1'", &["los", "loss"]),
        ("results --where 'rate <'", &["--where"]),
        ("rm --force --where 'rat != 1'", &["rat", "rate"]),
        ("results --columns los", &["--columns", "loss"]),
        ("results --sort los", &["--sort", "loss"]),
        ("results --group-by rat", &["--group-by", "rate"]),
        ("edit train -- echo {{absent}}", &["absent"]),
        ("note absent a=1", &["absent"]),
        ("note train a", &["KEY=VALUE"]),
        ("tag 1 best", &["best"]),
        ("wait --timeout soon", &["--timeout"]),
    ];
    for (line, words) in cases {
        project.refuses(&format!("qsweep {line}"), words);
    }
}

#[test]
fn a_mistake_in_a_file_is_named_with_its_line() {
    let project = Project::local();
    let cases: &[(&str, &[&str])] = &[
        ("command = ['true']\nrepz = 2", &["sweep.toml:2", "reps"]),
        ("command = ['true']\n\n[resources]\ntme = '1h'", &["sweep.toml:4", "time"]),
        ("command = ['true']\n[resources]\ntime = '90'", &["sweep.toml:3", "90"]),
        ("reps = 2\ncommand = 'true'", &["sweep.toml:2", "shell"]),
        ("reps = 2\ncommand = [true\n", &["sweep.toml:2"]),
    ];
    for (text, words) in cases {
        project.write("sweep.toml", text);
        project.refuses("qsweep submit --file sweep.toml", words);
    }
    project.write("qsweep.toml", "scheduler = 'local'\nretrys = 1");
    project.refuses("qsweep submit -- true", &["qsweep.toml:2", "retries"]);
}
