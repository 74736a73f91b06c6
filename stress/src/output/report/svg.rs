//! Draws a panel as SVG. The viewer's browser sets the text, so no font is needed here, and the
//! width of a label is an estimate.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use unicode_width::UnicodeWidthStr;

use super::Drawn;
use super::panel::{Panel, Series};
use crate::output::table::Style;
use crate::output::text::grouped;
use crate::output::{Column, Shape, Value};

/// About that of a phone, so that text keeps its size there.
const WIDTH: i32 = 380;
const LINES_HEIGHT: i32 = 260;
const BAR: i32 = 15;
const LEGEND_ROW: i32 = 18;
const CHAR_WIDTH: i32 = 6;
const AXIS_HEIGHT: i32 = 42;
const MAX_LABEL: usize = 24;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const GRID: RGBColor = RGBColor(0xe4, 0xe7, 0xeb);
const COLOURS: [RGBColor; 10] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x6a, 0x3d, 0x9a),
    RGBColor(0x8c, 0x56, 0x4b),
    RGBColor(0x99, 0xa6, 0x1c),
    RGBColor(0x80, 0x80, 0x80),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

pub(super) fn draw(panel: &Panel) -> Drawn<String> {
    let legend = legend_places(panel);
    let legend_height = legend.last().map_or(0, |(_, (_, y))| y + LEGEND_ROW / 2);
    let plot_height = match panel.chart.shape {
        Shape::Lines => LINES_HEIGHT,
        Shape::Bars => bar_rows(panel).len() as i32 * BAR + AXIS_HEIGHT + 10,
    };
    let size = (WIDTH as u32, (legend_height + plot_height) as u32);
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        for (series, at) in legend {
            draw_legend_entry(&root, panel, series, at)?;
        }
        let area = root.margin(legend_height + 10, 0, 0, 16);
        match panel.chart.shape {
            Shape::Lines => draw_lines(&area, panel)?,
            Shape::Bars => draw_bars(&area, panel)?,
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_lines(area: &Area, panel: &Panel) -> Drawn<()> {
    let x = Axis::through(panel.points().map(|(x, _)| x).collect(), panel.x);
    let y = Axis::of_figures(panel, 0.04);
    let mut plot = frame(area, (x, &panel.x.heading), (y, &unit(panel)))?;
    // The first series matters most, and goes on top.
    for series in panel.series.iter().rev() {
        let (points, (colour, dashed)) = (series.points.iter().copied(), look(panel, series));
        if dashed {
            plot.draw_series(DashedLineSeries::new(
                points.clone(),
                6,
                4,
                colour.stroke_width(2),
            ))?;
        } else {
            plot.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
        }
        for point in points {
            let (x, y) = plot.backend_coord(&point);
            let (left, top) = area.get_base_pixel();
            draw_marker(area, panel, series, (x - left, y - top))?;
        }
    }
    Ok(())
}

/// Shapes tell series apart where colours do not. A series of one point has no line to help.
fn draw_marker(area: &Area, panel: &Panel, series: &Series, (x, y): (i32, i32)) -> Drawn<()> {
    let style = look(panel, series).0.filled();
    let r = if series.points.len() == 1 { 5 } else { 3 };
    Ok(match series.look % 3 {
        0 => area.draw(&Circle::new((x, y), r, style)),
        1 => area.draw(&Rectangle::new([(x - r, y - r), (x + r, y + r)], style)),
        _ => area.draw(&TriangleMarker::new((x, y), r + 2, style)),
    }?)
}

/// A bar's group, series and figure.
type Bar<'a> = (usize, &'a Series, f64);

/// The bars from top to bottom, with a gap after each group.
fn bar_rows<'a>(panel: &'a Panel) -> Vec<Option<Bar<'a>>> {
    let mut rows = Vec::new();
    for group in 0..panel.groups.len() {
        for series in &panel.series {
            let point = series.points.iter().find(|point| point.0 == group as f64);
            rows.extend(point.map(|point| Some((group, series, point.1))));
        }
        rows.push(None);
    }
    rows
}

/// Bars lie on their sides, which leaves room for long names.
fn draw_bars(area: &Area, panel: &Panel) -> Drawn<()> {
    let rows = bar_rows(panel);
    let bars = || {
        (0..)
            .zip(&rows)
            .filter_map(|(row, bar)| Some((-f64::from(row), (*bar)?)))
    };
    let ticks = panel.groups.iter().enumerate().map(|(group, name)| {
        let own: Vec<f64> = bars()
            .filter(|(_, bar)| bar.0 == group)
            .map(|(row, _)| row)
            .collect();
        (own.iter().sum::<f64>() / own.len() as f64, shortened(name))
    });
    let span = 1.0 - rows.len() as f64..1.0;
    let groups = Axis {
        span,
        log: false,
        ticks: ticks.collect(),
    };
    let figures = Axis::of_figures(panel, 0.3);
    let base = if figures.log { figures.span.start } else { 0.0 };
    let kind = if panel.x.style == Style::Text {
        ""
    } else {
        &panel.x.heading
    };
    let mut plot = frame(area, (figures, &unit(panel)), (groups, kind))?;
    plot.draw_series(bars().map(|(row, (_, series, figure))| {
        let corners = [(base, row - 0.45), (figure, row + 0.45)];
        Rectangle::new(corners, look(panel, series).0.filled())
    }))?;
    plot.draw_series(bars().map(|(row, (_, _, figure))| {
        let label = Text::new(panel.y.show(&Value::Float(figure)), (4, 0), beside(14));
        EmptyElement::at((figure.max(base), row)) + label
    }))?;
    Ok(())
}

/// Draws two axes with their titles, and a grid.
fn frame<'a, 'b>(
    area: &'a Area<'b>,
    (x, x_title): (Axis, &str),
    (y, y_title): (Axis, &str),
) -> Drawn<Plot<'a, 'b>> {
    let labels = y.ticks.iter().map(|(_, label)| text_width(label)).max();
    let title = if y_title.is_empty() { 0 } else { 20 };
    let mut plot = ChartBuilder::on(area)
        .x_label_area_size(AXIS_HEIGHT)
        .y_label_area_size(labels.unwrap_or(0) + title + 18)
        .build_cartesian_2d(x, y)?;
    plot.configure_mesh()
        .x_desc(x_title)
        .y_desc(y_title)
        .bold_line_style(GRID)
        .axis_style(INK.mix(0.5))
        .label_style(font(15))
        .draw()?;
    Ok(plot)
}

/// The title of the axis of figures. With several columns, the legend names them.
fn unit(panel: &Panel) -> String {
    match (panel.chart.y.len(), panel.log) {
        (1, false) => panel.y.heading.clone(),
        (1, true) => format!("{}, logarithmic", panel.y.heading),
        (_, true) => "logarithmic".to_owned(),
        (_, false) => String::new(),
    }
}

/// A series's colour, and whether its line is dashed.
fn look(panel: &Panel, series: &Series) -> (RGBColor, bool) {
    if panel
        .chart
        .bound
        .is_some_and(|name| series.name.eq_ignore_ascii_case(name))
    {
        return (INK, true);
    }
    (
        COLOURS[series.look % COLOURS.len()],
        series.look / COLOURS.len() % 2 == 1,
    )
}

/// Where each named series goes in the legend, which flows like text.
fn legend_places<'a>(panel: &'a Panel) -> Vec<(&'a Series, (i32, i32))> {
    let (mut x, mut y) = (0, LEGEND_ROW * 3 / 4);
    let named = panel.series.iter().filter(|series| !series.name.is_empty());
    let places = named.map(|series| {
        let width = text_width(&shortened(&series.name)) + 38;
        if x + width > WIDTH {
            (x, y) = (0, y + LEGEND_ROW);
        }
        x += width;
        (series, (x - width, y))
    });
    places.collect()
}

fn draw_legend_entry(area: &Area, panel: &Panel, series: &Series, (x, y): (i32, i32)) -> Drawn<()> {
    let (colour, dashed) = look(panel, series);
    let (strokes, half_height): (&[_], _) = match panel.chart.shape {
        Shape::Bars => (&[(4, 18)], 6),
        Shape::Lines if series.points.len() == 1 => (&[], 0),
        Shape::Lines if dashed => (&[(0, 4), (14, 18)], 1),
        Shape::Lines => (&[(0, 18)], 1),
    };
    if panel.chart.shape == Shape::Lines {
        draw_marker(area, panel, series, (x + 9, y))?;
    }
    for (from, to) in strokes {
        let corners = [(x + from, y - half_height), (x + to, y + half_height)];
        area.draw(&Rectangle::new(corners, colour.filled()))?;
    }
    Ok(area.draw(&Text::new(shortened(&series.name), (x + 23, y), beside(15)))?)
}

fn font(size: i32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

fn beside(size: i32) -> TextStyle<'static> {
    font(size).pos(Pos::new(HPos::Left, VPos::Center))
}

fn text_width(text: &str) -> i32 {
    text.width() as i32 * CHAR_WIDTH
}

/// Cuts the middle out of a long name. The table below the chart has all of it.
fn shortened(name: &str) -> String {
    let chars: Vec<char> = name.chars().collect();
    if chars.len() <= MAX_LABEL {
        return name.to_owned();
    }
    let (start, end) = (
        &chars[..MAX_LABEL / 2],
        &chars[chars.len() - MAX_LABEL / 2..],
    );
    start.iter().chain(&['…']).chain(end).collect()
}

/// A linear or logarithmic axis with labelled ticks.
struct Axis {
    span: Range<f64>,
    log: bool,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// An axis with ticks at the measured values themselves, as far as their labels fit.
    fn through(mut values: Vec<f64>, column: &Column) -> Self {
        values.sort_by(f64::total_cmp);
        let (min, max) = (values[0], values[values.len() - 1]);
        let log = max / min >= 8.0;
        let span = if log {
            let margin = (max / min).powf(0.04);
            min / margin..max * margin
        } else {
            let margin = if min < max {
                max - min
            } else {
                max.abs().max(1.0)
            } * 0.04;
            min - margin..max + margin
        };
        let mut axis = Self {
            span,
            log,
            ticks: Vec::new(),
        };
        let mut free_from = i32::MIN;
        for value in values {
            let (label, at) = (tick_label(value, column), axis.map(&value, (0, WIDTH - 80)));
            if at - text_width(&label) / 2 >= free_from {
                free_from = at + text_width(&label) / 2 + 2 * CHAR_WIDTH;
                axis.ticks.push((value, label));
            }
        }
        axis
    }

    /// An axis for the figures, with a share of `room` beyond the largest. It starts at zero or at
    /// a power of ten, but lines of ratios fill it, as they differ by a few points.
    fn of_figures(panel: &Panel, room: f64) -> Self {
        let (min, max) = panel.figures();
        let (lines, ratios) = (
            panel.chart.shape == Shape::Lines,
            matches!(panel.y.style, Style::Percent(_)),
        );
        let (span, ticks): (_, Vec<f64>) = if panel.log {
            let low = (min.log10() - 0.1).floor();
            let high = (max.log10() + (max.log10() - low) * room).max(low + 1.0);
            let powers = (low as i32..=high as i32).step_by((high - low) as usize / 3 + 1);
            let ticks = powers.map(|power| 10_f64.powi(power));
            (10_f64.powf(low)..10_f64.powf(high), ticks.collect())
        } else {
            let high = if max > 1e-9 { max } else { 1.0 };
            let low = match lines && ratios {
                true => (min - (max - min).max(0.01) * 0.1).max(0.0),
                false => min.min(0.0),
            };
            let span = low..high + (high - low) * room;
            (
                span.clone(),
                RangedCoordf64::from(span).key_points(if lines { 8 } else { 4 }),
            )
        };
        let ticks = ticks
            .into_iter()
            .map(|tick| (tick, tick_label(tick, panel.y)));
        Self {
            span,
            log: panel.log,
            ticks: ticks.collect(),
        }
    }
}

/// A number in its column's unit, with no more decimals than it needs.
fn tick_label(value: f64, column: &Column) -> String {
    let plain = |value: f64| {
        grouped(
            format!("{value:.6}")
                .trim_end_matches('0')
                .trim_end_matches('.'),
        )
    };
    match column.style {
        Style::Bytes => column.show(&Value::Float(value)),
        Style::Percent(_) => plain(value * 100.0) + "%",
        Style::Text | Style::Decimals(_) => plain(value * column.scale),
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let scaled = |value: f64| if self.log { value.ln() } else { value };
        let (start, end) = (scaled(self.span.start), scaled(self.span.end));
        from + (f64::from(to - from) * (scaled(*value) - start) / (end - start)).round() as i32
    }

    fn key_points<H: KeyPointHint>(&self, hint: H) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        self.ticks.iter().map(|&(value, _)| value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.span.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(tick, _)| tick == value);
        tick.map_or_else(String::new, |(_, label)| label.clone())
    }
}
