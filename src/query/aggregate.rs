//! Choosing, grouping and sorting the rows of a table of jobs.

use std::{cmp::Ordering, collections::HashMap};

use super::sheet::{Grid, JobSheet, Sheet, Source};
use crate::model::{Result, Value, error::refuse, words};

pub(crate) const STATISTICS: [&str; 7] = ["count", "mean", "sd", "min", "max", "median", "sum"];

#[derive(Debug, Clone, Default)]
pub(crate) struct Arrangement {
    pub(crate) columns: Vec<String>,
    /// `NAME`, or `-NAME` or `NAME:desc` for falling order.
    pub(crate) sort: Vec<String>,
    pub(crate) group_by: Vec<String>,
    pub(crate) statistics: Vec<String>,
    pub(crate) limit: Option<u32>,
}

fn sort_key(text: &str) -> (String, bool) {
    match (text.strip_prefix('-'), text.rsplit_once(':')) {
        (Some(name), _) | (_, Some((name, "desc"))) => (name.into(), true),
        (_, Some((name, "asc"))) => (name.into(), false),
        _ => (text.into(), false),
    }
}

fn compare(a: &[Value], b: &[Value], keys: &[(usize, bool)]) -> Ordering {
    let by = |&(at, falling): &(usize, bool)| {
        let order = if falling { b[at].compare(&a[at]) } else { a[at].compare(&b[at]) };
        a[at].is_blank().cmp(&b[at].is_blank()).then(order)
    };
    keys.iter().map(by).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// With a limit, only that many rows are held at a time.
fn sorted(sheet: &mut dyn Sheet, keys: &[(usize, bool)], limit: Option<u32>) -> Result<Grid> {
    let mut grid = Grid::new(sheet.columns());
    let limit = limit.map_or(usize::MAX, |limit| limit as usize);
    let settle = |rows: &mut Vec<Vec<Value>>| {
        rows.sort_by(|a, b| compare(a, b, keys));
        rows.truncate(limit);
    };
    sheet.each(&mut |row| {
        grid.rows.push(row.to_vec());
        if grid.rows.len() > limit.saturating_mul(2).max(4096) {
            settle(&mut grid.rows);
        }
        Ok(())
    })?;
    settle(&mut grid.rows);
    Ok(grid)
}

/// `numbers` are sorted. The standard deviation is the sample's.
fn statistic(name: &str, numbers: &[f64]) -> Option<f64> {
    let count = numbers.len() as f64;
    let sum = numbers.iter().sum::<f64>();
    let (first, last) = (*numbers.first()?, *numbers.last()?);
    match name {
        "mean" => Some(sum / count),
        "sum" => Some(sum),
        "min" => Some(first),
        "max" => Some(last),
        "median" => Some(numbers[(numbers.len() - 1) / 2].midpoint(numbers[numbers.len() / 2])),
        _ => (count > 1.0)
            .then(|| (numbers.iter().map(|x| (x - sum / count).powi(2)).sum::<f64>() / (count - 1.0)).sqrt()),
    }
}

/// The numbers of one column in one group.
#[derive(Clone, Default)]
struct Tally {
    numbers: Vec<f64>,
    /// The least, greatest and sum of the integers, which a float would round, and how many there are.
    integers: Option<([i128; 3], usize)>,
}

impl Tally {
    fn add(&mut self, value: &Value) {
        let number = if let Value::Bool(flag) = value { Some(f64::from(u8::from(*flag))) } else { value.as_f64() };
        self.numbers.extend(number.filter(|number| !number.is_nan()));
        if let Some(integer) = number.and_then(|_| value.plain().parse::<i64>().ok()).map(i128::from) {
            let ([least, greatest, sum], count) = self.integers.unwrap_or(([integer, integer, 0], 0));
            self.integers = Some(([least.min(integer), greatest.max(integer), sum + integer], count + 1));
        }
    }

    /// Its numbers must be sorted.
    fn value(&self, name: &str) -> Value {
        let exact = self.integers.filter(|(_, count)| *count == self.numbers.len());
        match exact.zip(["min", "max", "sum"].iter().position(|known| *known == name)) {
            Some(((figures, _), at)) => Value::typed(&figures[at].to_string()),
            None => statistic(name, &self.numbers).map(Value::float).into(),
        }
    }
}

/// The first `keys` columns make the groups, and each other column that has numbers is summed up.
fn grouped(sheet: &mut dyn Sheet, keys: usize, statistics: &[&str]) -> Result<Grid> {
    let titles = sheet.columns();
    let mut index = HashMap::new();
    let mut groups = Vec::<(Vec<Value>, u32, Vec<Tally>)>::new();
    sheet.each(&mut |row| {
        let key: Vec<_> =
            row[..keys].iter().map(|value| (*value != Value::Null).then(|| value.plain().into_owned())).collect();
        let at = *index.entry(key).or_insert(groups.len());
        if at == groups.len() {
            groups.push((row[..keys].to_vec(), 0, vec![Tally::default(); row.len() - keys]));
        }
        groups[at].1 += 1;
        groups[at].2.iter_mut().zip(&row[keys..]).for_each(|(tally, value)| tally.add(value));
        Ok(())
    })?;
    let numeric: Vec<_> =
        (0..titles.len() - keys).filter(|&at| groups.iter().any(|group| !group.2[at].numbers.is_empty())).collect();
    let count = if titles[..keys].iter().any(|title| title == "count") { "job.count" } else { "count" };
    let mut grid = Grid::new(titles[..keys].iter().map(String::as_str).chain([count]));
    grid.columns
        .extend(numeric.iter().flat_map(|at| statistics.iter().map(|name| format!("{}_{name}", titles[keys + *at]))));
    for (mut row, count, mut tallies) in groups {
        row.push(Value::integer(count));
        for &at in &numeric {
            tallies[at].numbers.sort_by(f64::total_cmp);
            row.extend(statistics.iter().map(|name| tallies[at].value(name)));
        }
        grid.rows.push(row);
    }
    Ok(grid)
}

impl Arrangement {
    pub(crate) fn statistics(&self) -> Result<Vec<&str>> {
        if let Some(name) = self.statistics.iter().find(|name| !STATISTICS.contains(&name.as_str())) {
            return Err(words::unknown("statistic", name, STATISTICS).at("--agg"));
        }
        let asked = self.statistics.iter().map(String::as_str).filter(|name| *name != "count");
        Ok(if self.statistics.is_empty() { vec!["mean"] } else { asked.collect() })
    }

    fn is_grouped(&self) -> bool {
        !self.group_by.is_empty() || !self.statistics.is_empty()
    }

    /// Whether one row can stand for jobs of different sweeps.
    pub(crate) fn pools_sweeps(&self) -> bool {
        self.is_grouped() && !self.group_by.iter().any(|name| name == "sweep" || name == "job.sweep")
    }

    fn group(&self, mut sheet: JobSheet<'_>) -> Result<Grid> {
        let keys = sheet.lookup(&self.group_by).map_err(|error| error.at("--group-by"))?;
        let mut measures = sheet.lookup(&self.columns).map_err(|error| error.at("--columns"))?;
        if self.columns.is_empty() {
            let is_measure = |source: &Source| match source {
                Source::Field(name) => ["elapsed", "cpu_time", "peak_memory"].contains(&name.as_str()),
                other => other.is_result(),
            };
            measures = sheet.columns.iter().filter(|(_, source)| is_measure(source)).cloned().collect();
        }
        measures.retain(|(_, source)| keys.iter().all(|(_, key)| key != source));
        sheet.columns = [keys.clone(), measures].concat();
        let mut grid = grouped(&mut sheet, keys.len(), &self.statistics()?)?;
        let is_shown = |title: &String| {
            grid.columns.iter().any(|shown| shown.rsplit_once('_').is_some_and(|(name, _)| name == title))
        };
        for (title, _) in
            sheet.columns[keys.len()..].iter().filter(|(title, _)| self.columns.contains(title) && !is_shown(title))
        {
            if !grid.rows.is_empty() && !self.statistics()?.is_empty() {
                tracing::warn!("`{title}` has no numbers, so it has no statistics; --group-by takes such a column");
            }
        }
        let position = |text: &String| {
            let (name, falling) = sort_key(text);
            let at = grid.columns.iter().position(|title| *title == name || *title == format!("{name}_mean"));
            let at = at.or(Some(0).filter(|_| grid.rows.is_empty()));
            at.map(|at| (at, falling))
                .ok_or_else(|| words::unknown("column", &name, grid.columns.iter().map(String::as_str)).at("--sort"))
        };
        let order = self.sort.iter().map(position).collect::<Result<Vec<_>>>()?;
        sorted(&mut grid, &order, self.limit)
    }

    pub(crate) fn apply<'a>(&self, mut sheet: JobSheet<'a>) -> Result<Box<dyn Sheet + 'a>> {
        if self.is_grouped() {
            return Ok(Box::new(self.group(sheet)?));
        }
        let (names, falling): (Vec<_>, Vec<_>) = self.sort.iter().map(|text| sort_key(text)).unzip();
        let keys = sheet.lookup(&names).map_err(|error| error.at("--sort"))?;
        if !self.columns.is_empty() {
            sheet.columns = sheet.lookup(&self.columns).map_err(|error| error.at("--columns"))?;
            let titles = sheet.columns();
            if let Some((_, twice)) = titles.iter().enumerate().find(|(at, title)| titles[..*at].contains(title)) {
                refuse!("--columns: `{twice}` is named twice");
            }
        }
        if keys.is_empty() {
            self.limit.into_iter().for_each(|limit| sheet.truncate(limit));
            return Ok(Box::new(sheet));
        }
        let shown = sheet.columns.len();
        sheet.columns.extend(keys);
        let mut grid = sorted(&mut sheet, &(shown..).zip(falling).collect::<Vec<_>>(), self.limit)?;
        grid.columns.truncate(shown);
        grid.rows.iter_mut().for_each(|row| row.truncate(shown));
        Ok(Box::new(grid))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statistics_have_their_textbook_values() {
        let values =
            ["mean", "sd", "min", "max", "median", "sum"].map(|name| statistic(name, &[1.0, 2.0, 4.0, 9.0]).unwrap());
        assert_eq!(values, [4.0, (38.0f64 / 3.0).sqrt(), 1.0, 9.0, 3.0, 16.0]);
        assert_eq!(statistic("sd", &[1.0]), None);
    }

    #[test]
    fn long_integers_keep_every_digit() {
        let mut tally = Tally::default();
        ["9007199254740993", "2"].iter().for_each(|text| tally.add(&Value::typed(text)));
        let figures = ["min", "max", "sum"].map(|name| tally.value(name).plain().into_owned());
        assert_eq!(figures, ["2", "9007199254740993", "9007199254740995"]);
    }

    #[test]
    fn numbers_sort_by_size_and_gaps_go_last_either_way() {
        let cells = [Value::Null, Value::typed("10"), Value::typed("9"), Value::text("a"), Value::typed("1e-3")];
        let mut grid = Grid { columns: vec!["x".into()], rows: cells.map(|cell| vec![cell]).to_vec() };
        let mut order = |falling| {
            let rows = sorted(&mut grid, &[(0, falling)], None).unwrap().rows;
            rows.iter().map(|row| row[0].plain().into_owned()).collect::<Vec<_>>()
        };
        assert_eq!(order(false), ["1e-3", "9", "10", "a", ""]);
        assert_eq!(order(true), ["a", "10", "9", "1e-3", ""]);
    }
}
