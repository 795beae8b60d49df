//! The outputs of `--report`, `--series` and `--plots`.

use std::path::{Path, PathBuf};

use npemu_lab::Series;
use npemu_lab::report::Page;
use npemu_nic_io::OutputFile;

use crate::error::{Failure, Result};
use crate::output::{make_directory, note, save};

/// They are opened before the run, so that a bad name costs no waiting.
pub(crate) struct Files {
    report: Option<OutputFile>,
    series: Option<OutputFile>,
    plots: Option<PathBuf>,
    /// What no plot may replace.
    taken: Vec<PathBuf>,
}

impl Files {
    /// No output may be any of `others`.
    pub(crate) fn create(
        report: Option<&Path>,
        series: Option<&Path>,
        plots: Option<&Path>,
        others: &[&Path],
    ) -> Result<Self> {
        if let Some(directory) = plots {
            make_directory(directory, "--plots")?;
            // Never committed, it only shows that files can be made there.
            OutputFile::create(&directory.join("plot.svg"), &[])?;
        }
        let mut taken = others.to_vec();
        let [report, series] = [report, series].map(|path| {
            let file = path.map(|path| OutputFile::create(path, &taken));
            taken.extend(path);
            file.transpose()
        });
        let taken = taken.into_iter().map(Path::to_owned).collect();
        Ok(Self { report: report?, series: series?, plots: plots.map(Path::to_owned), taken })
    }

    pub(crate) fn are_wanted(&self) -> bool {
        self.has_pictures() || self.series.is_some()
    }

    fn has_pictures(&self) -> bool {
        self.report.is_some() || self.plots.is_some()
    }

    /// Writes as many of them as it can, and returns the first failure.
    pub(crate) fn save(
        self,
        series: Option<&Series>,
        page: impl FnOnce() -> Result<Page>,
    ) -> Result<()> {
        let page = self.has_pictures().then(page);
        let table = self.series.zip(series).map_or(Ok(()), |(mut file, series)| {
            series.write_csv(&mut file).map_err(Failure::running)?;
            Ok(file.commit()?)
        });
        let Some(page) = page.transpose()? else { return table };
        let report = self.report.map_or(Ok(()), |file| save(file, &page.to_html()));
        if let Some(directory) = self.plots.as_deref().filter(|_| page.plots().is_empty()) {
            note(format_args!(
                "warning: there is nothing to plot in {}; a plot needs a packet, and of stored runs a sweep or a [[figure]]",
                directory.display()
            ));
        }
        let taken: Vec<&Path> = self.taken.iter().map(PathBuf::as_path).collect();
        let plots = self.plots.iter().try_for_each(|directory| {
            let write = |(name, svg): &(String, String)| {
                save(OutputFile::create(&directory.join(name), &taken)?, svg)
            };
            page.plots().iter().try_for_each(write)
        });
        table.and(report).and(plots)
    }
}
