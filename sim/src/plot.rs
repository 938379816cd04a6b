//! Line charts, as SVG files.

use std::path::Path;

use plotters::prelude::*;

use crate::Error;

/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

pub(crate) struct Chart {
    /// The name of the chart's file, without its extension.
    pub name: String,
    pub title: String,
    pub axes: [&'static str; 2],
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    pub(crate) fn new(name: &str, title: &str, axes: [&'static str; 2]) -> Self {
        Self { name: name.into(), title: title.into(), axes, lines: Vec::new() }
    }

    pub(crate) fn line(
        mut self,
        label: &str,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        self.lines.push((label.into(), points.into_iter().collect()));
        self
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<(), Error> {
        let (path, mut svg) = (folder.join(&self.name).with_added_extension("svg"), String::new());
        let drawn = self.draw(&mut svg).map_err(|error| std::io::Error::other(error.to_string()));
        drawn.and_then(|()| std::fs::write(&path, svg)).map_err(|cause| Error::File(path, cause))
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
        let span = |value: fn(&(f64, f64)) -> f64| {
            let values = || self.lines.iter().flat_map(|(_, points)| points).map(value);
            values().fold(0.0, f64::min)..values().fold(1e-9, f64::max)
        };
        let (across, up) = (span(|point| point.0), span(|point| point.1));
        let area = SVGBackend::with_string(svg, (800, 500)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, ("sans-serif", 22))
            .margin(24)
            .x_label_area_size(45)
            .y_label_area_size(60)
            // The headroom is for the legend.
            .build_cartesian_2d(
                across,
                up.start..up.end * (1.1 + 0.07 * self.lines.len() as f64),
            )?;
        let plain = |number: &f64| ((number * 1e6).round() / 1e6).to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .draw()?;
        for ((label, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            let line = LineSeries::new(points.iter().copied(), style);
            chart
                .draw_series(line.point_size(if points.len() < 20 { 3 } else { 0 }))?
                .label(label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        Ok(area.present()?)
    }
}
