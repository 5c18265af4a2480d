use super::*;

fn german() -> String {
    CLEAN.replace(',', ";").replace('.', ",")
}

#[test]
fn any_line_end_gives_the_clean_cells() {
    for end in ["\r\n", "\r", "\r\r\n"] {
        assert_clean(CLEAN.replace('\n', end));
    }
    assert_clean(CLEAN.trim_end());
    assert_clean(format!("{CLEAN}\x1a"));
}

#[test]
fn any_delimiter_with_spaces_around_it_gives_the_clean_cells() {
    for delimiter in ["\t", ";", "|", ", ", " ; ", "\t ", ",\u{a0}"] {
        assert_clean(CLEAN.replace(',', delimiter));
    }
    assert_eq!(shown(&load("a   b\n 1  2.5\n10  3 \n")), "a|b / 1|2.5 / 10|3");
}

#[test]
fn a_sep_line_names_the_delimiter() {
    assert_clean(format!("sep=,\n{CLEAN}"));
    assert_clean(format!("\u{feff}\"sep=;\"\r\n{}", german()));
    assert_clean(format!("SEP=:\n{}", CLEAN.replace(',', ":")));
    assert_refused("sep=,\na,b\n1\n", "line 3:");
}

#[test]
fn quotes_keep_what_they_hold() {
    assert_eq!(shown(&load("a, b\n\" x \", \"1,\"\"y\"\"\n2\" \n5\",\n")), "a|b /  x |1,\"y\"\n2 / 5\"|");
    assert_eq!(shown(&load("a\tb\n\"x\" y\t\"z\n")), "a|b / \"x\" y|\"z");
    assert_refused("a,b\n\"x\ny\",1\n\"open,2\n\"z\",3\n", "line 4: a cell starts with a quote");
}

#[test]
fn a_single_column_is_not_split() {
    assert_eq!(shown(&load("run name\nrun 1\nrun 2\n")), "run_name / run 1 / run 2");
    assert_eq!(shown(&load("cmd\nls | wc\ncat | wc\n")), "cmd / ls | wc / cat | wc");
    assert_eq!(shown(&load("sample size\n10\n20\n")), "sample_size / 10 / 20");
    assert_eq!(shown(&load("seed\nnone\n1\n")), "seed / none / 1");
    assert_eq!(shown(&read(b"a\nx, y\nz, w\n", Some("TSV"), &Options::default()).unwrap()), "a / x, y / z, w");
}

#[test]
fn decimal_commas_in_a_semicolon_file_give_the_clean_cells() {
    assert_clean(german());
    assert_eq!(shown(&load("a;b;c\n0,5;12\u{a0}000;128 256\n")), "a|b|c / 0.5|12000|128 256");
    assert_eq!(shown(&load("x, mm;y, mm\n1.234,5;-2,5\n")), "x_mm|y_mm / 1234.5|-2.5");
    assert_eq!(shown(&load("lr;layers\n0,5;64,32\n1;64,32,16\n")), "lr|layers / 0.5|64,32 / 1|64,32,16");
}

#[test]
fn ambiguous_numbers_are_refused_until_the_decimal_mark_is_given() {
    let with = |text, mark| shown(&load_with(text, &Options { decimal: Some(mark), ..Options::default() }));
    let mixed = "a;b\n1,5;x\n1.234;y\n";
    assert_refused(mixed, "line 3: \"1.234\" is ambiguous beside line 2: \"1,5\"; give --decimal");
    assert_eq!(with(mixed, ','), "a|b / 1.5|x / 1234|y");
    assert_eq!(with(mixed, '.'), "a|b / 1,5|x / 1.234|y");
    assert_refused("a\tb\n0,5\tx\n", "could be a number or a list");
    assert_refused("lr\n0,1\n0,2\n", "--decimal ,");
    assert_eq!(with("lr\n0,1\n0,2\n", ','), "lr / 0.1 / 0.2");
    assert_eq!(with("a,b\n\"0,1\",x\n", ','), "a|b / 0.1|x");
    assert_noted(&load("a,b\n\"0,1\",x\n"), "kept as typed");
}

#[test]
fn a_title_above_the_header_gives_the_clean_cells() {
    for title in ["Runs\n", "Runs,,\n,,\n", "Runs, March\n", "Runs\nBy:,me\n\n", "# a, b, c, d\n# e\n", "[Runs]\n"] {
        assert_clean(format!("{title}{CLEAN}"));
        assert_clean(format!("{title}{}", german()));
    }
    assert_eq!(shown(&load("Runs, March\n\"a\";\"b\"\n1;2\n")), "a|b / 1|2");
    assert_noted(&load(format!("Runs\n\n{CLEAN}")), "taken from line 3");
    assert_eq!(shown(&load("Runs\na,b\nx,y\n")), "a|b / x|y");
    assert_eq!(shown(&load("All seeds\n\nseed\n1\n")), "seed / 1");
    assert_eq!(shown(&load("# a,b\n1,2\n3,4\n")), "a|b / 1|2 / 3|4");
}

#[test]
fn empty_rows_and_columns_give_the_clean_cells() {
    assert_clean(format!("\n \n{}", CLEAN.replace('\n', "\n\n,,\n")));
    assert_clean(CLEAN.replace('\n', ",,\n"));
    assert_clean(CLEAN.lines().map(|line| format!(",{line}\n")).collect::<String>());
}

#[test]
fn comments_and_repeated_headers_are_skipped_with_a_note() {
    let table = load("a,b\n#fff,1\n# later\na,b\nx,2\n");
    assert_eq!(shown(&table), "a|b / #fff|1 / x|2");
    assert_noted(&table, "2, from line 3");
}

#[test]
fn rows_of_units_and_totals_are_pointed_out() {
    let table = load("name,mass\n,[kg]\nx,1\nTotal,1\n");
    assert_noted(&table, "line 2 looks like units");
    assert_noted(&table, "line 4 looks like totals");
    assert!(load("name,depth\nx,none\ny,1\n").notes.is_empty());
}

#[test]
fn a_pasted_code_fence_gives_the_clean_cells() {
    assert_clean(format!("```csv\n{CLEAN}```\n"));
}

#[test]
fn the_index_column_of_r_and_pandas_gives_the_clean_cells() {
    let indexed = |labels: [&str; 3]| -> String {
        labels.iter().zip(CLEAN.lines()).map(|(label, line)| format!("{label},{line}\n")).collect()
    };
    assert_clean(indexed(["", "0", "1"]));
    assert_clean(indexed(["\"\"", "\"1\"", "\"2\""]));
    assert_clean(indexed([",Unnamed: 0", "0,4", "1,9"]));
    assert_noted(&load(indexed(["", "Mazda", "Fiat"])), "row labels");
    assert_eq!(shown(&load("\"a\" \"b\"\n\"1\" 0.1 \"x y\"\n\"2\" 2 \"z\"\n")), "a|b / 0.1|x y / 2|z");
}

#[test]
fn missing_names_and_ragged_rows_are_refused_with_their_line() {
    assert_refused("a,,c\nx,y,z\nu,v,w\n", "line 2: column 2 holds \"y\" but has no name");
    assert_refused(",b\n0.1,2\n", "column 1");
    assert_refused("0.1,2\n0.2,3\n", "line 1: \"0.1\" is a number, not a column name");
    assert_refused("a,b,c\n1,2,3\n4,5\n", "line 3: 2 cells where the header (line 1) has 3");
    assert_refused("id,lr\n1,0,1\n2,0,2\n", "line 2: 3 cells");
    assert_refused("a,b\nx,y,z\nu,v\n", "line 2: 3 cells");
    assert_refused("a,b\nx,y,z\n1,2\n", "line 2: 3 cells");
}
