//! What is private, and what is never run for another user.

use std::os::unix::fs::PermissionsExt;

use crate::support::Project;

const OTHER: u32 = 54321;

#[test]
fn the_saved_environment_is_its_owners_alone_whatever_the_umask() {
    let project = Project::with_programs();
    project.ok("umask 000; TOKEN=hunter2-of-the-test qsweep submit -- ./gated 1");
    project.await_starts(1);
    for file in project
        .ok("grep -rls hunter2-of-the-test .qsweep || true")
        .lines()
        .chain([&*project.ok("echo -n .qsweep/data/*.environment")])
    {
        assert_eq!(project.dir.join(file).metadata().unwrap().permissions().mode() & 0o777, 0o600, "{file}");
    }
    let shown = project.ok("exec 2>&1; qsweep -v show 1; qsweep jobs --format json; qsweep submit --dry-run -- true");
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn nobody_else_can_change_what_a_registry_runs_whatever_the_umask() {
    let project = Project::with_programs();
    project.exits(1, "umask 000; qsweep run -- false");
    assert_eq!(project.ok("find .qsweep -perm -o+w"), "");
}

#[test]
#[ignore = "needs root"]
fn another_users_registry_can_be_read_but_nothing_is_run_from_it() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-2; qsweep run --name fit -p n=1,2 -- ./flaky {{n}}");
    project.ok(&format!("qsweep add -- ./flaky 3 && chown -R {OTHER} .qsweep"));
    for command in
        "submit,retry,run -- true,test 3,wait,advance,kill,gc,rm 1,tag a,note fit a=1,edit fit -- true".split(',')
    {
        project.refuses(&format!("qsweep {command}"), &["another user"]);
    }
    assert_eq!(project.ok("rm .qsweep/index; qsweep results --sweep fit"), "job,n,result\n1,1,10\n");
    assert_eq!(project.ok(&format!("qsweep status >&2; find .qsweep ! -uid {OTHER}")), "");
    assert_eq!(project.ran(), [1, 2]);
}

#[test]
#[ignore = "needs root"]
fn another_users_project_configuration_and_templates_are_refused() {
    let project = Project::with("scheduler = 'local'\nresources.startup = ['touch hacked']");
    project.ok(&format!("chown {OTHER} qsweep.toml"));
    project.refuses("qsweep run --scheduler local -- true", &["qsweep.toml", "another user"]);
    project.write("templates/local.j2", "touch hacked");
    project.ok(&format!("rm qsweep.toml; chown {OTHER} templates/local.j2"));
    project.refuses("qsweep run --scheduler local -- true", &["local.j2", "another user"]);
}

#[test]
#[ignore = "needs root"]
fn a_colleague_reads_the_results_but_not_the_environment() {
    let project = Project::with_programs();
    project.ok("umask 022; qsweep run -- ./flaky 1 && cp $(type -P qsweep) . && chmod a+rx .. . qsweep");
    let colleague = format!("setpriv --reuid {OTHER} --regid {OTHER} --clear-groups");
    assert_eq!(
        project.ok(&format!("{colleague} ./qsweep results && {colleague} ./qsweep logs 1")),
        "job,result\n1,10\n10\n"
    );
    project.ok(&format!("{colleague} ./qsweep status --check && {colleague} ./qsweep check"));
    project.exits(1, &format!("{colleague} cat .qsweep/data/*.environment"));
    project.exits(3, &format!("{colleague} ./qsweep add --registry new -- true")).says(&["Permission denied"]);
}
