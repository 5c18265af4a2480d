//! `watch`. Its layout and keys are also tested without a terminal, beside its code.

use crate::support::{Project, eventually};

#[test]
fn without_a_terminal_it_points_to_other_commands() {
    let project = Project::local();
    project.ok("qsweep add -p n=1 -- true {{n}}");
    project.refuses("qsweep watch", &["needs a terminal", "qsweep status"]);
}

/// A tmux server of its own, with one window of 80 by 24.
struct Window<'a>(&'a Project);

impl<'a> Window<'a> {
    /// Runs `command`, then prints its exit code and whether the terminal's settings are as before.
    fn open(project: &'a Project, command: &str) -> Self {
        let after = "echo \"exit $?\"; [ \"$(stty -g)\" = \"$before\" ] && echo restored; exec sleep 600";
        project.write("window.sh", format!("before=$(stty -g); echo earlier text; {command}; {after}"));
        let window = Self(project);
        window.tmux("-f /dev/null new-session -d -x 80 -y 24 bash window.sh");
        window
    }

    fn tmux(&self, arguments: &str) -> String {
        self.0.ok(&format!("env -u TMUX -u NO_COLOR tmux -u -S tmux.socket {arguments}"))
    }

    #[track_caller]
    fn shows(&self, parts: &[&str]) -> String {
        let mut screen = String::new();
        eventually(&format!("the screen shows {parts:?}"), || {
            screen = self.tmux("capture-pane -p");
            parts.iter().all(|part| screen.contains(part))
        });
        screen
    }

    fn has_colour(&self) -> bool {
        ["[31m", "[38;5;"].iter().any(|code| self.tmux("capture-pane -p -e").contains(code))
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("tmux -S tmux.socket kill-server").output();
    }
}

#[test]
#[ignore = "needs tmux"]
fn it_follows_a_sweep_and_a_log_and_gives_the_terminal_back() {
    let project = Project::local();
    let job = r#"echo "hello from $1"
        case $1 in
          2) printf '\033]2;hijacked\007\nValueError: bad two\n' >&2; exit 3;;
          3) until [ -e more ]; do sleep 0.1; done; echo "a later line"; until [ -e end ]; do sleep 0.1; done;;
        esac"#;
    project.write("job.sh", job);
    project.ok("qsweep submit --name demo -p n=1..3 -- bash job.sh {{n}}");
    let window = Window::open(&project, "qsweep -v watch");
    window.shows(&["demo", "1/3", "Allocations", "1 running on", "ValueError: bad two", "hello from 3"]);
    assert!(window.has_colour());
    project.write("more", "");
    window.shows(&["a later line"]);

    window.tmux("send-keys Up");
    window.shows(&["Log of job 2", "hello from 2", r"\u{1b}]2;hijacked"]);
    assert!(!window.tmux("display -p '#{pane_title}'").contains("hijacked"));
    window.tmux("resize-window -x 180 -y 50");
    project.write("end", "");
    window.shows(&["2/3", "│ hello from 2"]);

    window.tmux("send-keys q");
    assert!(!window.shows(&["earlier text", "exit 0", "restored"]).contains("Log of job"));
    assert_eq!(window.tmux("display -p '#{alternate_on} #{cursor_flag}'"), "0 1\n");
}

#[test]
#[ignore = "needs tmux"]
fn it_keeps_to_no_color_and_the_selection_and_survives_a_signal() {
    let project = Project::local();
    project.exits(1, "qsweep run --name chosen -p n=1..2 -- false {{n}}");
    project.ok("qsweep add --name other -p n=1 -- true {{n}}");
    let watch = "NO_COLOR=1 bash -c 'echo $$ > pid; exec qsweep watch --sweep chosen'";
    let window = Window::open(&project, &format!("qsweep watch --sweep chosn; echo \"refused with $?\"; {watch}"));
    assert!(!window.shows(&["chosen", "0/2", "Recent failures"]).contains("other"));
    assert!(!window.has_colour());
    project.ok("kill -TERM $(cat pid)");
    window.shows(&["did you mean `chosen`", "refused with 2", "exit 130", "restored"]);
}

#[test]
#[ignore = "needs tmux"]
fn a_scheduler_that_hangs_makes_the_view_stale_and_leaves_the_keys_working() {
    let mut project = Project::with("scheduler = 'slurm'");
    let hang = "while [ -e hung ] && [ -e qsweep.toml ]; do sleep 0.1; done; echo 'no controller' >&2; exit 1";
    for (name, script) in [("sbatch", "cat > /dev/null; echo 4711"), ("squeue", hang), ("scancel", "")] {
        project.script(&format!("bin/{name}"), &format!("cd '{}'\n{script}", project.dir.display()));
    }
    project.put_on_path(&project.dir.join("bin"));
    project.ok("qsweep submit --no-unattended -p n=1..3 -- true {{n}}; touch hung");
    let window = Window::open(&project, "qsweep watch");
    window.shows(&["stale: waiting for the scheduler", "4711", "3 pending"]);
    window.tmux("send-keys End");
    window.shows(&["stale: waiting for the scheduler", "Log of job 3"]);
    project.ok("rm hung");
    window.shows(&["no controller"]);
    window.tmux("send-keys C-c");
    window.shows(&["exit 130", "restored"]);
    // Nothing is left to cancel.
    project.ok("rm -r .qsweep");
}
