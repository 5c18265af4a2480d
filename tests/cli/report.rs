//! `report`.

use std::{
    io::{BufRead, BufReader, Read, Write},
    process::{Child, ChildStdout, Stdio},
};

use serde_json::{Value, json};

use crate::support::{Project, eventually};

const HOSTILE: &str = r#"</td></pre></title></svg></script>"'><img src=x onerror=ran=1><script>ran=1</script>"#;

/// Jobs 1 to 4 are done and 5 and 6 have failed, with markup wherever a user or a job can put text.
fn hostile_sweep() -> Project {
    let project = Project::local();
    let short = "<img src=x onerror=ran=1>";
    for (n, loss) in [(1, "10"), (2, "9"), (3, "NaN"), (4, "-1e-3")] {
        let rest = json!({short: n, "text": HOSTILE}).to_string();
        project.write(&format!("{n}.json"), format!("{{\"loss\": {loss}, {}\n", &rest[1..]));
    }
    project.write("hostile", HOSTILE);
    project.write("job.sh", "cat $1.json 2> /dev/null || { echo \"Error $1: $2\" >&2; exit 3; }");
    let grid = r#"-p n=1..6 -p "word=$(cat hostile)" --timeout 10m --mem 1G"#;
    project.exits(1, &format!("qsweep run --name demo {grid} -- bash job.sh {{{{n}}}} {{{{word}}}} '{short}'"));
    project.ok(r#"qsweep note demo "why=$(cat hostile)"; qsweep report -o report.html"#);
    project
}

fn section<'a>(page: &'a str, id: &str) -> &'a str {
    page.split(&format!("<section id=\"{id}\">")).nth(1).unwrap().split("</section>").next().unwrap()
}

#[test]
fn the_page_has_every_part() {
    let page = hostile_sweep().read("report.html");
    let has = |id, text: &str, times| assert_eq!(section(&page, id).matches(text).count(), times, "{id}: {text}");
    has("progress", "4 done", 1);
    has("progress", "2 failed", 1);
    has("failures", "<details", 1);
    has("failures", "exit code 3: Error 5", 1);
    has("timeline", "<title>job ", 6);
    has("results", "<figure", 4);
    has("results", "<b>loss</b> by n", 1);
    has("results", "1 value left out", 1);
    has("resources", "requested 10m", 1);
    has("resources", "requested 1 GiB", 1);
    has("jobs", "<tr class", 6);
    has("jobs", "sample", 0);
}

#[test]
fn text_is_escaped_and_nothing_is_fetched() {
    let page = hostile_sweep().read("report.html");
    assert!(page.contains("&lt;img src=x") && page.contains("default-src 'none'"));
    assert_eq!(page.matches("<script").count(), 1);
    ["<img", "<link", "http:", "https:", "url(", "unsafe-"]
        .iter()
        .for_each(|text| assert!(!page.contains(text), "{text}"));
}

#[test]
fn it_takes_a_selection_even_an_empty_one() {
    let project = Project::local();
    project.ok("qsweep add -p n=1..9 -- true {{n}}");
    assert_eq!(project.ok("qsweep report --where 'n > 6' -o -").matches("<tr class").count(), 3);
    assert!(project.ok("qsweep report --state done -o -").contains("No job is selected"));
}

#[test]
fn bad_input_writes_nothing() {
    let project = Project::local();
    project.exits(2, "qsweep report -o a.html");
    project.ok("qsweep add -p n=1 -- true {{n}}");
    for arguments in ["", "-o a.csv", "-o .", "-o absent/a.html", "-o a.html --sweep absent"] {
        project.exits(2, &format!("qsweep report {arguments}"));
    }
    assert_eq!(project.ok("ls"), "qsweep.toml\n");
}

#[test]
fn many_jobs_with_long_parameters_are_sampled_and_the_page_says_so() {
    let project = Project::local();
    project.write("long", "&".repeat(100));
    let params: String = (0..32).map(|n| format!("-p p{n}=$(cat long) ")).collect();
    project.ok(&format!("qsweep add -p n=1..4000 {params} -- true {{{{n}}}} && qsweep report -o report.html"));
    let page = project.read("report.html");
    assert!(page.len() < 4_000_000, "{}", page.len());
    assert!(page.contains("of the 4000 jobs") && page.contains("more parameters or results than fit"));
}

#[test]
fn results_beyond_what_can_be_plotted_are_left_out_and_the_page_says_so() {
    let project = Project::local();
    let result: serde_json::Map<_, _> = (0..2000).map(|n| (format!("{n}{}", "\"".repeat(200)), json!(n))).collect();
    project.write("result.json", Value::from(result).to_string());
    project.ok("qsweep run -p a=1..3 -p b=x,y --shell 'cp result.json $QSWEEP_RESULT # {{a}} {{b}}' > /dev/null");
    let page = project.ok("qsweep report -o -");
    assert!(page.len() < 1_000_000 && page.contains("more numeric results than fit"), "{}", page.len());
}

/// Headless Chromium, driven over its DevTools pipe, which needs no port and no driver.
struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u32,
}

impl Browser {
    fn start(project: &Project) -> Self {
        let line = r#"chromium=$(type -P chromium chromium-browser google-chrome | head -1)
            [ "$(id -u)" = 0 ] && sandbox=--no-sandbox
            exec timeout 300 "${chromium:?is not on PATH}" $sandbox --headless --disable-gpu --disable-quic \
              --no-first-run --disable-background-networking --disable-component-update --disable-sync \
              --user-data-dir=profile --remote-debugging-pipe 3<&0 4>&1 < /dev/null > chromium.log 2>&1"#;
        let mut process = project.command(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, replies, session: None, calls: 0 };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        write!(self.process.stdin.as_ref().unwrap(), "{request}\0").unwrap();
        let messages = self.replies.by_ref().split(0).map(|bytes| serde_json::from_slice::<Value>(&bytes.unwrap()));
        let reply = messages.map(Result::unwrap).find(|reply| reply["id"] == self.calls).expect("Chromium has ended");
        assert!(reply["error"].is_null(), "{request}: {reply}");
        reply["result"].clone()
    }

    fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"]
            .take()
    }

    fn open(&mut self, project: &Project, file: &str) {
        self.call("Page.navigate", json!({"url": format!("file://{}", project.dir.join(file).display())}));
        let is_loaded = format!("location.href.endsWith('{file}') && document.readyState == 'complete'");
        eventually("the page has loaded", || self.evaluate(&is_loaded) == true);
    }

    /// With the mouse, on the heading of a column.
    fn click(&mut self, title: &str) {
        let centre = self.evaluate(&format!(
            "{{ const heading = [...document.querySelectorAll('th')].find(th => th.textContent.endsWith('{title}'));
                heading.scrollIntoView({{block: 'center', inline: 'center'}});
                const box = heading.getBoundingClientRect();
                [box.x + box.width / 2, box.y + box.height / 2] }}"
        ));
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": centre[0], "y": centre[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    fn jobs(&mut self) -> Value {
        self.evaluate(
            "[...document.querySelectorAll('tbody tr:not([hidden])')].map(r => r.cells[0].textContent).join('')",
        )
    }
}

/// Chromium ends when its pipe is closed, which `wait` does.
impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_a_click_sorts_the_table_and_hostile_text_does_not_run() {
    let project = hostile_sweep();
    let mut browser = Browser::start(&project);
    browser.open(&project, "report.html");
    assert_eq!(browser.evaluate("getComputedStyle(document.querySelector('th')).position"), "sticky");
    assert_eq!(browser.jobs(), "123456");
    browser.click("loss");
    assert_eq!(browser.jobs(), "421356");
    browser.click("loss");
    assert_eq!(browser.jobs(), "124356");
    browser.evaluate("document.getElementById('filter').focus()");
    browser.call("Input.insertText", json!({"text": "failed"}));
    assert_eq!(browser.jobs(), "56");

    // The policy and the escaping must each be enough alone. The last page shows that the text can run.
    let page = project.read("report.html");
    let unguarded = page.replace("Content-Security-Policy", "none");
    let unescaped = |page: &str| page.replace("<nav>", &format!("{HOSTILE}<nav>"));
    let pages =
        [(page.clone(), false), (unguarded.clone(), false), (unescaped(&page), false), (unescaped(&unguarded), true)];
    for (number, (text, runs)) in pages.into_iter().enumerate() {
        project.write(&format!("{number}.html"), text);
        browser.open(&project, &format!("{number}.html"));
        assert_eq!(browser.evaluate("'ran' in window"), runs, "page {number}");
        assert!(browser.evaluate("document.body.innerText").as_str().unwrap().contains(HOSTILE));
    }
}
