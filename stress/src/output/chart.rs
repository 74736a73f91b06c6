//! What to draw from a table. Columns are named by their keys.

/// The kind of a chart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A line for each series over a column of positive numbers. The axis is logarithmic if they
    /// span a factor of 8 or more.
    Lines,
    /// A group of bars for each distinct value of a column, with a bar for each series.
    Bars,
}

/// A chart of a table's rows, for the HTML report.
#[derive(Clone, Debug)]
pub struct Chart {
    /// The kind of chart.
    pub shape: Shape,
    /// The caption.
    pub title: String,
    /// The column along the axis.
    pub x: &'static str,
    /// The columns of figures. Each makes its own series.
    pub y: Vec<&'static str>,
    /// The columns whose values tell series apart.
    pub by: Vec<&'static str>,
    /// The columns whose values each get a chart of their own.
    pub per: Vec<&'static str>,
    /// Whether the figures may go on a logarithmic scale.
    pub log_y: bool,
    /// The name of a series that is a bound on the others.
    pub bound: Option<&'static str>,
}

impl Chart {
    /// Lines of the `y` columns over the numeric column `x`.
    pub fn lines(title: impl Into<String>, x: &'static str, y: &[&'static str]) -> Self {
        Self {
            shape: Shape::Lines,
            title: title.into(),
            x,
            y: y.to_vec(),
            by: Vec::new(),
            per: Vec::new(),
            log_y: false,
            bound: None,
        }
    }

    /// Bars of the `y` columns for each value of the column `x`.
    pub fn bars(title: impl Into<String>, x: &'static str, y: &[&'static str]) -> Self {
        Self {
            shape: Shape::Bars,
            ..Self::lines(title, x, y)
        }
    }

    /// Draws a series for each value of this column. May be repeated.
    pub fn by(mut self, key: &'static str) -> Self {
        self.by.push(key);
        self
    }

    /// Draws a separate chart for each value of this column. May be repeated.
    pub fn per(mut self, key: &'static str) -> Self {
        self.per.push(key);
        self
    }

    /// Draws the series of this name, in any case, as a dashed black line.
    pub fn bound(mut self, name: &'static str) -> Self {
        self.bound = Some(name);
        self
    }

    /// Puts the figures on a logarithmic scale if they span a factor of 20, as latencies do.
    pub fn log_y(mut self) -> Self {
        self.log_y = true;
        self
    }
}
