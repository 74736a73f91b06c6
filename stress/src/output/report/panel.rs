//! Sorts a table's rows into the panels and series that a chart asks for.

use crate::measure::Summary;
use crate::output::{Chart, Column, Shape, Table, Value};

/// One picture. It has at least one point.
pub(super) struct Panel<'a> {
    pub chart: &'a Chart,
    /// The values of the chart's `per` columns.
    pub subtitle: String,
    pub x: &'a Column,
    /// The first of the chart's `y` columns, which gives the axis its unit.
    pub y: &'a Column,
    /// For bars, the names of the groups. A point's x is then an index into them.
    pub groups: Vec<String>,
    pub series: Vec<Series>,
    /// Whether the figures are on a logarithmic scale.
    pub log: bool,
}

pub(super) struct Series {
    pub name: String,
    /// The series's number in the whole chart, so that it looks the same in every panel.
    pub look: usize,
    /// In rising order of x, with no x twice.
    pub points: Vec<(f64, f64)>,
}

impl Panel<'_> {
    /// The lowest figure and the highest.
    pub fn figures(&self) -> (f64, f64) {
        let all = Summary::of(self.points().map(|(_, y)| y));
        (all.min, all.max)
    }

    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.series
            .iter()
            .flat_map(|series| series.points.iter().copied())
    }
}

/// The chart's panels, in order of first appearance. Empty cells, and values that a logarithmic
/// scale could not show, are left out. Rows that fall on one point give their median.
pub(super) fn split<'a>(table: &'a Table, chart: &'a Chart) -> Vec<Panel<'a>> {
    let mut panels: Vec<Panel> = Vec::new();
    let mut names = Vec::new();
    for row in &table.rows {
        let cell = |key: &str| {
            let at = table
                .position(key)
                .expect("checked when the chart was added");
            (&table.columns[at], &row[at])
        };
        let label = |key: &&str| match cell(key) {
            (_, Value::Empty) => None,
            (column, value @ Value::Text(_)) => Some(column.show(value)),
            (_, Value::Int(1)) if *key == "threads" => Some("1 thread".to_owned()),
            (_, Value::Int(count)) if *key == "threads" => Some(format!("{count} threads")),
            (column, value) => Some(format!("{} {}", column.heading, column.show(value))),
        };
        let (x_column, x) = cell(chart.x);
        for (y_column, y) in chart.y.iter().map(|key| cell(key)) {
            let Some(y) = y.as_f64().filter(|&y| y > 0.0 || !chart.log_y) else {
                continue;
            };
            if chart.shape == Shape::Lines && x.as_f64().is_none_or(|x| x <= 0.0) {
                continue;
            }
            let subtitle = joined(chart.per.iter().filter_map(label));
            let panel = find_or_add(
                &mut panels,
                |it| it.subtitle == subtitle,
                || Panel {
                    chart,
                    subtitle: subtitle.clone(),
                    x: x_column,
                    y: cell(chart.y[0]).0,
                    groups: Vec::new(),
                    series: Vec::new(),
                    log: false,
                },
            );
            let panel = &mut panels[panel];
            let x = match x.as_f64() {
                Some(x) if chart.shape == Shape::Lines => x,
                _ => number(&mut panel.groups, &x_column.show(x)) as f64,
            };
            let figure = (chart.y.len() > 1).then(|| y_column.heading.clone());
            let name = joined(chart.by.iter().filter_map(label).chain(figure));
            let look = number(&mut names, &name);
            let new = || Series {
                name,
                look,
                points: Vec::new(),
            };
            let series = find_or_add(&mut panel.series, |it| it.look == look, new);
            panel.series[series].points.push((x, y));
        }
    }
    for series in panels.iter_mut().flat_map(|panel| &mut panel.series) {
        series.points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let at_one_x = series.points.chunk_by(|a, b| a.0 == b.0);
        series.points = at_one_x
            .map(|same| {
                (
                    same[0].0,
                    Summary::of(same.iter().map(|point| point.1)).median,
                )
            })
            .collect();
    }
    for panel in &mut panels {
        let (min, max) = panel.figures();
        panel.log = chart.log_y && max >= 20.0 * min;
    }
    panels
}

fn joined(labels: impl Iterator<Item = String>) -> String {
    labels.collect::<Vec<_>>().join(", ")
}

/// Numbers names in order of first appearance.
fn number(names: &mut Vec<String>, name: &str) -> usize {
    find_or_add(names, |it| it == name, || name.to_owned())
}

fn find_or_add<T>(all: &mut Vec<T>, wanted: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> usize {
    all.iter().position(wanted).unwrap_or_else(|| {
        all.push(new());
        all.len() - 1
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row;

    #[test]
    fn rows_become_sorted_series_that_look_alike_in_every_panel() {
        let columns = [
            Column::int("size"),
            Column::text("cache"),
            Column::int("threads"),
            Column::mops(),
        ];
        let mut table = Table::new("", columns);
        table.push(row![8_u64, "a", 2_u64, 20.0]);
        table.push(row![8_u64, "b", 1_u64, 5.0]);
        table.push(row![8_u64, "a", 1_u64, 10.0]);
        table.push(row![8_u64, "a", 4_u64, f64::NAN]);
        table.push(row![9_u64, "b", 1_u64, 7.0]);
        let chart = Chart::lines("", "threads", &["mops"])
            .by("cache")
            .per("size");
        let [first, second] = &split(&table, &chart)[..] else {
            panic!("two panels")
        };
        assert_eq!((&*first.subtitle, &*first.series[0].name), ("size 8", "a"));
        assert_eq!(first.series[0].points, [(1.0, 10.0), (2.0, 20.0)]);
        assert_eq!(second.series[0].look, first.series[1].look);
    }
}
