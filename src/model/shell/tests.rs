//! In these tests `§` is a hole. The scripts run in real bash.

use std::process::Command;

use super::*;

const AWKWARD: [&str; 19] = [
    "plain",
    "",
    " a  b ",
    "it's",
    "say \"hi\"",
    "$(echo ran)",
    "`echo ran`",
    "a[$(echo ran)]",
    "$HOME ${x}",
    "*",
    "[a-z]?",
    "one\ntwo",
    "x\nEOF\nQSWEEP_END\ny",
    "back\\slash\\",
    "\\\\n",
    "-n",
    "a&b;c|d)}",
    "~",
    "{1,2} # é",
];

fn compiled(source: &str) -> Result<Script, String> {
    compile(&source.split('§').collect::<Vec<_>>())
}

fn run_with(source: &str, values: &[&str], compatibility: &str) -> String {
    let script = compiled(source).unwrap_or_else(|error| panic!("{source}: {error}"));
    let mut bash = Command::new("bash");
    bash.args(["-c", &script.text, "bash"]).args(values.iter().cycle().take(script.integer.len()));
    let output = bash.env("BASH_COMPAT", compatibility).env_remove("BASH_ENV").env("LC_ALL", "C").output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn run(source: &str, values: &[&str]) -> String {
    run_with(source, values, "")
}

/// Each source, with any value in its holes, prints its expected text with that value in the holes.
fn assert_data(cases: &[(&str, &str)]) {
    for (source, expected) in cases {
        assert!(!compiled(source).unwrap().integer.contains(&true), "{source}");
        for value in AWKWARD {
            for compatibility in ["", "4.2"] {
                let printed = run_with(source, &[value], compatibility);
                assert_eq!(printed, expected.replace('§', value), "{source} with {value:?} {compatibility}");
            }
        }
    }
}

#[test]
fn text_without_holes_is_unchanged() {
    assert_eq!(compiled("echo 'open").unwrap(), Script { text: "echo 'open".into(), integer: vec![] });
}

#[test]
fn the_arguments_are_cleared_and_line_numbers_hold() {
    assert_eq!(run("echo $# §\ncat <<'E'\n§\nE\necho $LINENO", &["a"]), run("echo 0 a\n\necho a\n\necho $LINENO", &[]));
    let values = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k"];
    assert_eq!(run("f() { echo §§§§§§§§§§§$1; }; f z", &values), "abcdefghijkz\n");
    assert_eq!(run("f() { echo §; }; export -f f; bash -c f", &["a"]), "a\n");
}

#[test]
fn a_value_is_data_within_any_quotes() {
    assert_data(&[
        (r#"printf '<%s>' § a§b '§' "§" $'\t§\'' $"§" §§"#, "<§><a§b><§><§><\t§'><§><§§>"),
        (r#"printf '<%s>' "it's §" 'a "§"' \'§\" a#§"#, r#"<it's §><a "§"><'§"><a#§>"#),
        (r#"printf '<%s>' \§ "\§" '\§' $'\§' \\§ "\\§""#, r"<§><\§><\§><\§><\§><\§>"),
        (r#"x=1; printf '<%s>' $§ "$§" '$§' $\§ "$x§" $x§"#, "<$§><$§><$§><$§><1§><1§>"),
        ("# it's §\nprintf '<%s>' § # \"§", "<§>"),
        ("x=§; a=(§ # it's\n '§'); printf '<%s>' \"$x\" \"${a[@]}\" {a,§.}", "<§><§><§><a><§.>"),
        ("f() { local x=§; printf '<%s>' \"$x\"; }; f; cat <<< §", "<§>§\n"),
    ]);
}

#[test]
fn a_value_is_data_within_substitutions() {
    assert_data(&[
        (r#"printf %s "$(printf '<%s>' § "§" ')§') §""#, "<§><§><)§> §"),
        (r#"printf %s "`printf '<%s>' § \"§\" '\\§' $§` §""#, r"<§><§><\§><$§> §"),
        (r#"x=`y=\`printf '<%s>' §\`; printf %s "$y" \"§`; printf %s "$x""#, "<§>\"§"),
        (r#"printf %s "$( (printf '<%s>' §); printf '<%s>' §)§""#, "<§><§>§"),
        (r#"printf %s "$(case a in b|c) ;; (d) ;& a) printf '<%s>' §;; esac)§""#, "<§>§"),
        (r#"printf %s "$(echo case; case a in a) case b in b) printf '<%s>' §; esac esac)§""#, "case\n<§>§"),
        ("printf %s \"$(# it's )\nprintf '<%s>' §)\"; cat < <(printf '<%s>' §)", "<§><§>"),
    ]);
}

#[test]
fn a_value_is_data_within_parameter_expansions() {
    assert_data(&[
        (r#"printf '<%s>' ${u:-.§} "${u:-§}" "${u-"§"}" ${u:-'.§'} "${u:-'§'}""#, "<.§><§><§><.§><'§'>"),
        (r#"x=§end; printf '<%s>' "${x#§}" ${x##§} "${x#'§'}""#, "<end><end><end>"),
        (r#"x=1.§.2; printf '<%s>' "${x/.§./_}""#, "<1_2>"),
        (r#"x=a-b; y=${x/-/§}; printf '<%s>' "$y""#, "<a§b>"),
        (r#"x=a-b; printf '<%s>' "${x//-/§}" ${#x}§ ${#}§"#, "<a§b><3§><0§>"),
    ]);
}

#[test]
fn a_value_in_a_pattern_matches_only_itself() {
    assert_data(&[
        ("case q in §) echo wrong;; esac; case § in §) echo same;; esac", "same\n"),
        ("[[ § == § && q != § && .§ =~ ^(x|.§)$ ]] && [[ a == @(a|§) ]] && echo same", "same\n"),
    ]);
}

#[test]
fn a_value_is_data_within_here_documents() {
    assert_data(&[
        ("x=1; cat <<EOF\n'§' \"§\" $x \\§ $§ ${u:-§} $(printf '<%s>' §)\nEOF", "'§' \"§\" 1 \\§ $§ § <§>\n"),
        ("cat <<'EOF'\n$x `a` \\n \\§ $§ \\\nQSWEEP_END\nEOF\nprintf %s §", "$x `a` \\n \\§ $§ \\\nQSWEEP_END\n§"),
        ("cat <<-\"A B\"; cat <<\\C | cat\n\t§ $x\n\tA B\n$((§))\nC", "§ $x\n$((§))\n"),
        ("cat <<'EOF'\nit's $x\nEOF\nprintf '<%s>' §", "it's $x\n<§>"),
        ("printf %s \"$(cat <<'EOF'\n(§) $x.\nEOF\n)\"", "(§) $x."),
        ("cat <<EOF\na\\\nEOF\n§\nEOF", "aEOF\n§\n"),
    ]);
}

#[test]
fn holes_that_bash_evaluates_are_marked_as_integers() {
    for (source, marks, printed) in [
        ("echo $((§ + 1)) \"$[§*2]\" § $((1<<§))", "iiti", "3 4 2 4\n"),
        ("((x = §)); for ((i=0; i<§; i++)); do echo $x; done", "ii", "2\n2\n"),
        ("a=(p q r); a[§]=§; b=([§]=§); echo ${a[§]} ${!b[@]} x[§]=1", "ititit", "2 2 x[2]=1\n"),
        ("s=abcdef; echo ${s:§:§} \"${s: -§}\" ${u:-§}", "iiit", "cd ef 2\n"),
        ("[[ § -eq \"§\" && § == 2 && (1 -lt §) ]] && [ § -eq 2 ] && echo § -eq", "iititt", "2 -eq\n"),
        ("let x=§ 'y = §'; echo let § $x$y", "iit", "let 2 22\n"),
        ("if 2>&1 x=1 let y=§; then echo §; fi", "it", "2\n"),
        ("declare -i x=§ y; y=§; z=§; declare w=§; echo $x$y", "iitt", "22\n"),
        ("function f { local -ri n=§; echo $n; }; f", "i", "2\n"),
        ("echo $(( $(echo § | wc -l) + ${u:-§} )); [[ $(echo §) -gt 1 ]]", "tit", "3\n"),
        ("cat <<E\n$((§)) §\nE", "it", "2 2\n"),
        ("a=(p q r); unset 'a[§]'; echo ${a[@]} '$((§))'", "it", "p q $((2))\n"),
    ] {
        let found: String = compiled(source).unwrap().integer.iter().map(|&i| if i { 'i' } else { 't' }).collect();
        assert_eq!((found.as_str(), run(source, &["2"]).as_str()), (marks, printed), "{source}");
    }
    assert_eq!(run("x=5; s=abcd; echo $((x-§)) ${s:§} $((10#1§))", &["-3", "-3", "0"]), "8 bcd 10\n");
}

#[test]
fn what_cannot_work_is_refused_with_its_line() {
    for (source, message) in [
        ("echo\nfor i in {1..§}; do :; done", "line 2: bash expands {a..b}"),
        ("echo x{§..9..2}", "seq"),
        ("echo ${x§}", "variable's name"),
        ("cat <<§", "delimiter"),
        ("declare §=1", "cannot name a variable"),
        ("[[ -v § ]]", "cannot name a variable"),
        ("declare -a x=§", "array"),
        ("((echo §); echo)", "with a space"),
        ("echo §\necho 'a\nb", "line 2: the ' here is never closed"),
        ("cat <<E\n\n$(echo §\nE", "line 3: the ( here is never closed"),
        (&format!("§{}", "$(".repeat(10_000)), "nested too deeply"),
    ] {
        let error = compiled(source).unwrap_err();
        assert!(error.contains(message), "{source}: {error}");
    }
    assert_eq!(run("echo '{1..§}' {1..2}§", &["x"]), "{1..x} 1x 2x\n");
}

/// Shell text for part of a word, and what it expands to.
fn random_part(rng: &mut fastrand::Rng, depth: usize) -> (String, String) {
    const LEAVES: [(&str, &str); 9] = [
        ("§", "§"),
        ("'a\"§'", "a\"§"),
        ("\"'§\\\"\"", "'§\""),
        ("$'\\'§'", "'§"),
        ("\\'", "'"),
        ("\"\\§\"", "\\§"),
        ("$§", "$§"),
        ("')#'", ")#"),
        ("\\\\", "\\"),
    ];
    if depth == 0 || rng.usize(..3) == 0 {
        let (source, expected) = rng.choice(LEAVES).unwrap();
        return (source.into(), expected.into());
    }
    let (inner, expected): (String, String) = (0..rng.usize(1..4)).map(|_| random_part(rng, depth - 1)).unzip();
    let print = format!("printf '<%s>' .{inner}");
    let source = match rng.usize(..4) {
        0 => format!("\"$({print})\""),
        1 => format!("\"$(case a in a) {print};; esac)\""),
        2 => format!("\"$(x=`{}`; printf %s \"$x\")\"", print.replace('\\', "\\\\").replace('`', "\\`")),
        _ => format!("${{u:-\"$({print})\"}}"),
    };
    (source, format!("<.{expected}>"))
}

#[test]
fn values_survive_random_nestings() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let (word, expected) = random_part(&mut rng, 3);
        let value: String = (0..2).filter_map(|_| rng.choice(AWKWARD)).collect();
        let source = format!("printf '<%s>' {word}");
        assert_eq!(run(&source, &[&value]), format!("<{}>", expected.replace('§', &value)), "{source}");
    }
}

#[test]
fn any_text_is_refused_or_has_every_hole_replaced() {
    let pieces =
        "§,§,',\",`,\\,$,$(,$((,${,(,),{,},[,],<<,<,>,E,\n, , ,#,;,;;,&,|,=,=~,:,/,é,case ,in ,[[ ,let ,local ";
    let pieces: Vec<_> = pieces.split(',').collect();
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..100_000 {
        let source: String = (0..rng.usize(..14)).filter_map(|_| rng.choice(&pieces).copied()).collect();
        if let Ok(script) = compiled(&source) {
            assert_eq!(script.integer.len(), source.matches('§').count(), "{source}");
            assert!(!script.text.contains(HOLE), "{source}");
            assert_eq!(script.text.matches('\n').count(), source.matches('\n').count(), "{source}");
        }
    }
}
