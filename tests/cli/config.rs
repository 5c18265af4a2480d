//! Layers of configuration, resources, and the job scripts that they give.

use std::fs;

use crate::support::{Project, mentions};

const PROFILE: &str = "
scheduler = 'slurm'
default_qos = 'medium'
fs_latency = '1s'
limits.min_mem_per_cpu = '100M'
resources.partition = 'compute'
qos.short.max_time = '1h'
qos.medium.max_time = '1d'
qos.long.max_time = '7d'
qos.interactive.batch = false
partition.compute.max_gpus = 0
partition.gpu.max_gpus = 2
";

/// Any scheduler's command only leaves its name in the file `called`, and fails.
fn without_a_cluster(config: &str) -> Project {
    let mut project = Project::with(config);
    project.script(
        "bin/refuse",
        &format!("basename $0 >> '{}/called'; echo 'it is down' >&2; exit 1", project.dir.display()),
    );
    project.ok("cd bin; for name in sbatch squeue scancel sacct sacctmgr scontrol sinfo qsub qstat qdel qconf qacct \
        qselect qmgr pbsnodes bsub bjobs bkill bqueues bparams bhist lsid; do ln -s refuse $name; done");
    project.put_on_path(&project.dir.join("bin"));
    project
}

/// The scripts for a sweep, which must come without a call or a change.
#[track_caller]
fn scripts(project: &Project, flags: &str) -> String {
    let before = project.snapshot();
    let scripts = project.ok(&format!("qsweep submit --dry-run {flags} -- true"));
    assert_eq!((project.read("called"), project.snapshot()), (String::new(), before));
    scripts
}

/// The values of a Slurm option in all the scripts.
#[track_caller]
fn option(project: &Project, flags: &str, name: &str) -> String {
    let scripts = scripts(project, flags);
    let prefix = format!("#SBATCH --{name}=");
    scripts.lines().filter_map(|line| line.strip_prefix(&prefix)).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_layer_goes_over_the_last() {
    let project = Project::local();
    let layers = [
        "../home/site/qsweep/config.toml",
        "../home/.config/qsweep/config.toml",
        "qsweep.toml",
        "more.toml",
        "sweep.toml",
    ];
    for (at, (path, name)) in layers.iter().zip(["site", "user", "project", "option", "sweep"]).enumerate() {
        let variables: String = "ABCDEF".chars().skip(at).map(|variable| format!("{variable} = '{name}'\n")).collect();
        let top = if name == "sweep" { "shell = 'echo $A $B $C $D $E $F'" } else { "scheduler = 'local'" };
        project.write(path, format!("{top}\n[resources.env]\n{variables}"));
    }
    let line = "qsweep run --config more.toml --file sweep.toml --env F=flag";
    assert_eq!(project.ok(line), "job,result\n1,site user project option sweep flag\n");
}

#[test]
fn the_first_of_several_site_directories_wins() {
    let project = Project::local();
    project.write("a/qsweep/config.toml", "retries = 1");
    project.write("b/qsweep/config.toml", "retries = 2\nmax_running = 9");
    mentions(&project.ok("XDG_CONFIG_DIRS=$PWD/a:$PWD/b qsweep config"), &["\nretries,1,", "\nmax_running,9,"]);
}

#[test]
fn config_shows_each_setting_with_its_source() {
    let project = Project::with("scheduler = 'local'\n[resources]\ncpus = 2\ntime = '1h'");
    let expected = [
        "\nretries,0,built in",
        "\nmax_queued,5000,built in",
        "\nresources.cpus,2,qsweep.toml:3",
        "\nresources.time,2h,--time",
    ];
    mentions(&project.ok("qsweep config --time 2h"), &expected);
}

#[test]
fn files_may_have_byte_order_marks_and_crlf() {
    let project = Project::with("\u{feff}scheduler = 'local'\r\n[resources.env]\r\nA = 'a'\r\n");
    project.write("sweep.toml", "\u{feff}shell = '''\r\nB=b\r\necho $A$B{{n}}.\r\n'''\r\nparams.n = [1]\r\n");
    project.write("mine.j2", "\u{feff}#!/bin/bash\r\n{% include \"body.j2\" %}\r\n");
    assert_eq!(project.ok("qsweep run --file sweep.toml --template mine.j2"), "job,n,result\n1,1,ab1.\n");
}

#[test]
fn every_spelling_of_a_time_gives_the_same_walltime() {
    let project = without_a_cluster("scheduler = 'slurm'");
    let spellings = [
        "--time 2160m",
        "--time 1d12h",
        "--time 35h60m",
        "--time 36:00:00",
        "--time 1-12:00:00",
        "--walltime 129600",
        "--minutes 2160",
        "--hours 36",
        "--days 1.5",
        "-r hours=36",
    ];
    for flags in spellings {
        assert_eq!(option(&project, flags, "time"), "36:00:00", "{flags}");
    }
}

#[test]
fn a_higher_layer_replaces_another_spelling_in_a_lower_one() {
    let project = without_a_cluster("scheduler = 'slurm'\n[resources]\nhours = 6\nmem_per_cpu = '1G'");
    let script = scripts(&project, "--minutes 30 --mem 3G");
    mentions(&script, &["--time=00:30:00\n", "--mem=3072M\n"]);
    assert!(!script.contains("--mem-per-cpu"), "{script}");
}

#[test]
fn time_and_qos_are_derived_from_each_other() {
    let project = without_a_cluster(PROFILE);
    project.write("time.toml", "resources.time = '6h'");
    project.write("qos.toml", "resources.qos = 'short'");
    let cases = [
        ("--time 30m", "short", "00:30:00"),
        ("--time 1h", "short", "01:00:00"),
        ("--time 3h", "medium", "03:00:00"),
        ("--time 3d", "long", "72:00:00"),
        ("--qos long", "long", "168:00:00"),
        ("", "medium", "24:00:00"),
        ("--qos long --time 5m", "long", "00:05:00"),
        ("--config time.toml --qos short", "short", "01:00:00"),
        ("--config qos.toml --time 3h", "medium", "03:00:00"),
    ];
    for (flags, qos, time) in cases {
        mentions(&scripts(&project, flags), &[&format!("--qos={qos}\n"), &format!("--time={time}\n")]);
    }
    assert_eq!(option(&without_a_cluster("scheduler = 'slurm'"), "--qos anything", "qos"), "anything");
}

#[test]
fn resources_that_cannot_be_had_are_refused_before_any_call() {
    let project = without_a_cluster(PROFILE);
    let cases: &[(&str, &[&str])] = &[
        ("--time 90", &["--time", "90m"]),
        ("--time 10:00", &["--time", "10:00"]),
        ("--hours 1 --minutes 30", &["hours", "minutes"]),
        ("--days 8", &["7d"]),
        ("--qos interactive", &["interactive"]),
        ("--qos short --time 2h", &["short", "1h"]),
        ("--gpus 3 --partition gpu", &["gpu", "2"]),
        ("--gpus 1 --partition compute", &["compute"]),
        ("--partition gpuu", &["gpuu", "`gpu`"]),
        ("-r memory=99", &["100"]),
        ("--mem 4096", &["--mem", "unit"]),
        ("--mem 1G --mem-per-cpu 1G", &["mem", "cpu"]),
        ("--cpus 0", &["--cpus"]),
        ("-r partiton=gpu", &["partiton", "partition"]),
        ("--comment $'a\\n#SBATCH --exclusive'", &["--comment", "newline"]),
        ("-p c=$'a\\nb' --comment {{c}}", &["newline"]),
        ("--mail-type SOMETIMES", &["SOMETIMES"]),
        ("--nice 10001", &["10000"]),
        ("--deadline tomorrow", &["YYYY-MM-DD"]),
        ("--deadline 2001-01-01", &["deadline"]),
        ("--mem {{absent}}G", &["absent"]),
        ("-p n=1,x --mem {{n}}G", &["xG"]),
    ];
    for (flags, words) in cases {
        project.refuses(&format!("qsweep submit {flags} -- true"), words);
    }
}

#[test]
fn a_qos_that_neither_the_profile_nor_the_scheduler_has_is_refused() {
    let project = without_a_cluster(PROFILE);
    project.exits(2, "qsweep submit --qos shrot -- true").says(&["shrot", "`short`"]);
    assert!(!project.has(".qsweep") && !project.read("called").contains("sbatch"));
}

#[test]
fn each_scheduler_gets_the_request_in_its_own_dialect() {
    let project = without_a_cluster("");
    let cases: [(&str, &str, &[&str]); 6] = [
        (
            "slurm",
            "#SBATCH",
            &[
                "--array=1-5%2",
                "--time=01:30:00",
                "--cpus-per-task=2",
                "--mem=4096M",
                "--partition=big",
                "--account=lab",
            ],
        ),
        ("sge", "#$", &["-t 1-5", "-tc 2", "-l h_rt=01:30:00", "-pe smp 2", "-l h_vmem=2048M", "-q big", "-A lab"]),
        ("lsf", "#BSUB", &["-W 90", "-n 2", "-R \"span[hosts=1]\"", "-M 4096MB", "-q big", "-P lab"]),
        ("openlava", "#BSUB", &["-W 90", "-n 2", "-M 4194304", "-q big", "-P lab"]),
        (
            "torque",
            "#PBS",
            &["-t 1-5%2", "-l walltime=01:30:00", "-l nodes=1:ppn=2", "-l mem=4096mb", "-q big", "-A lab"],
        ),
        ("pbspro", "#PBS", &["-J 1-5%2", "-l walltime=01:30:00", "-l select=1:ncpus=2:mem=4096mb", "-q big", "-A lab"]),
    ];
    for (scheduler, prefix, directives) in cases {
        let flags = "-p n=1..5 --max-running 2 --time 90m --cpus 2 --mem 4G --queue big --account lab";
        let script = scripts(&project, &format!("--scheduler {scheduler} {flags}"));
        directives.iter().for_each(|directive| mentions(&script, &[&format!("\n{prefix} {directive}\n")]));
        assert!(script.starts_with("#!/bin/bash\n") && !script.contains("None"), "{script}");
        project.ok(&format!("bash -n -c {}", shlex::try_quote(&script).unwrap()));
    }
}

#[test]
fn the_other_resources_become_directives() {
    let flags = "-r ncpus=2 -r memory=4096 --gpus 1 --constraint avx2 --nodelist n1 --exclude n2 --comment hello \
        --mail-type END,FAIL --mail-user me@example.org --nice -5 --deadline '2999-01-02 03:04' --asis=--exclusive";
    let directives = "--cpus-per-task=2 --mem-per-cpu=4096M --gres=gpu:1 --constraint=avx2 --nodelist=n1 --exclude=n2 \
        --comment=hello --mail-type=END,FAIL --mail-user=me@example.org --nice=-5 --deadline=2999-01-02T03:04:00 --exclusive";
    let script = scripts(&without_a_cluster("scheduler = 'slurm'"), flags);
    directives.split(' ').for_each(|directive| mentions(&script, &[&format!("\n#SBATCH {directive}\n")]));
}

#[test]
fn what_was_resolved_is_said_before_submitting() {
    let line = "qsweep submit --dry-run -p n=1..10 --workers 3 --time 30m --mem 2G -- true";
    without_a_cluster(PROFILE).exits(0, line).says(&["10 jobs", "3 allocations", "30m", "short", "2 GiB"]);
}

#[test]
fn allocations_follow_the_jobs_and_the_sites_limits() {
    let project = without_a_cluster("scheduler = 'slurm'");
    let sizes = |flags| {
        let arrays = option(&project, flags, "array");
        let size = |array: &str| array.split(['-', '%']).nth(1).unwrap().parse().unwrap();
        arrays.split(' ').map(size).collect::<Vec<u32>>()
    };
    assert_eq!(sizes("-p n=1..2500 --max-array 1000"), [1000, 1000, 500]);
    assert_eq!(sizes("-p n=1..100 --workers 7"), [7]);
    assert_eq!(sizes("-p n=1..100 --chunk 30"), [4]);
    assert_eq!(sizes("-p n=1..100 --max-queued 20 --no-unattended"), [20]);
    assert_eq!(sizes("-p n=1..100 --max-queued 20"), [19]);
    assert_eq!(option(&project, "-p n=1..3 --max-array 1", "array"), "");
}

#[test]
fn slots_multiply_cpus_memory_and_gpus() {
    let script = scripts(&without_a_cluster("scheduler = 'slurm'"), "-p n=1..8 --slots 4 --cpus 2 --mem 1G --gpus 1");
    mentions(&script, &["--array=1-2\n", "--cpus-per-task=8\n", "--mem=4096M\n", "--gres=gpu:4\n"]);
}

#[test]
fn jobs_with_equal_resources_share_a_submission() {
    let project = without_a_cluster("scheduler = 'slurm'");
    let flags = "-p n=10000,10050,10099,20000,20001 --mem '{{n // 100}}M'";
    assert_eq!(option(&project, flags, "mem"), "100M 200M");
    assert_eq!(option(&project, flags, "array"), "1-3 1-2");
}

#[test]
fn a_resource_that_the_scheduler_cannot_express_is_reported() {
    let project = without_a_cluster("");
    for (scheduler, resource, value) in [
        ("local", "account", "lab"),
        ("sge", "deadline", "2999-01-01"),
        ("torque", "exclude", "n1"),
        ("lsf", "nice", "5"),
    ] {
        let line = format!("qsweep submit --dry-run --scheduler {scheduler} --{resource} {value} -- true");
        project.exits(0, &line).says(&[scheduler, resource]);
    }
    let said = project.exits(0, "qsweep submit --dry-run --scheduler openlava --gpus 1 -- true").stderr;
    assert!(said.contains("ignored: gpus") && !said.contains("GPU"), "{said}");
}

#[test]
fn a_resource_that_the_scheduler_takes_otherwise_than_it_is_meant_is_reported() {
    let project = without_a_cluster("");
    for (scheduler, doubtful, sound, words) in [
        ("lsf", "--mail-type FAIL", "--mail-type END,FAIL", "cannot mail failures alone"),
        ("openlava", "--exclude 'n[1-2]'", "--exclude n1,n2", "range of hosts"),
        ("pbspro", "--constraint 'a|b'", "--constraint 'a&b'", "only with &"),
    ] {
        let said =
            |flag| project.exits(0, &format!("qsweep submit --dry-run --scheduler {scheduler} {flag} -- true")).stderr;
        assert!(said(doubtful).contains(words) && !said(sound).contains(words), "{doubtful}");
    }
}

#[test]
fn a_printed_template_can_be_changed_and_used() {
    let project = without_a_cluster("scheduler = 'slurm'");
    let template = project.ok("qsweep template");
    assert_eq!(template, include_str!("../../templates/slurm.j2"));
    project.write("mine.j2", template.replacen('\n', "\n#SBATCH --licenses={{ resources.extra.licence }}\n", 1));
    assert_eq!(option(&project, "--template mine.j2 -r extra.licence=matlab", "licenses"), "matlab");
    project.write("../home/.config/qsweep/templates/slurm.j2", project.read("mine.j2"));
    assert_eq!(option(&project, "-r extra.licence=stata", "licenses"), "stata");
}

#[test]
fn a_part_that_templates_include_can_be_replaced() {
    let project = without_a_cluster("scheduler = 'slurm'");
    project.write("templates/setup.j2", "echo of the project\n");
    assert_eq!(project.ok("qsweep template setup"), "echo of the project\n");
    mentions(&scripts(&project, ""), &["\necho of the project\n"]);
}

#[test]
fn the_shipped_site_profile_is_valid() {
    let project = without_a_cluster(include_str!("../../config/site.toml"));
    assert_eq!(option(&project, "--time 30m", "qos"), "short");
}

/// With nothing on the path but qsweep, a few basic tools and these commands of a scheduler that is down.
fn with_only(commands: &[&str]) -> Project {
    let mut project = without_a_cluster("patience = '1s'");
    project.ok("mkdir only && ln -s $(type -P qsweep bash timeout basename echo) only");
    commands
        .iter()
        .for_each(|name| fs::rename(project.dir.join("bin").join(name), project.dir.join("only").join(name)).unwrap());
    project.ok("ln -s ../bin/refuse only");
    project.env.push(("PATH".into(), project.dir.join("only").display().to_string()));
    project
}

#[test]
fn auto_is_local_where_no_scheduler_is_installed() {
    assert_eq!(with_only(&[]).ok("qsweep run -- echo 1"), "job,result\n1,1\n");
}

#[test]
fn a_scheduler_that_is_down_is_an_error_and_verbose_shows_its_reply() {
    let project = with_only(&["sbatch", "squeue", "scancel", "scontrol", "sinfo"]);
    project.exits(3, "qsweep submit -v --shell ': > ran'").says(&["squeue", "it is down"]);
    assert!(!project.has("ran"));
}

#[test]
fn init_writes_a_profile_and_doctor_tries_it() {
    let project = with_only(&[]);
    project.refuses("qsweep init", &["qsweep.toml", "--force"]);
    mentions(&project.ok("qsweep init --force && qsweep config"), &["\nscheduler,local,qsweep.toml"]);
    Project::local().ok("qsweep doctor");
}
