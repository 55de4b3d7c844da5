//! `ballast-bench`: loads any S3 endpoint, checks what it reads, and reports throughput and latency.

mod args;
mod client;
mod content;
mod http;
mod load;
mod operations;
mod process;
mod progress;
mod report;
mod run;
mod sign;
mod tally;
mod workload;

use anyhow::{Context, Result};
use args::{Command, Output};
use clap::Parser;
use report::Report;
use std::{path::Path, process::ExitCode};

fn main() -> ExitCode {
    match execute(Command::parse()) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("ballast-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(args) => {
            let (report, ending) = run::run(&args)?;
            print!("{}", report::table::of_run(&report));
            if let Some(path) = &args.json {
                write(path, &serde_json::to_string_pretty(&report)?)?;
            }
            let errors = report.errors();
            write_html(&args.output, &[report])?;
            ending?;
            Ok(if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
        Command::Compare { runs, output } => {
            let reports = runs.iter().map(|path| Report::read(path)).collect::<Result<Vec<_>>>()?;
            print!("{}", report::table::side_by_side(&reports));
            write_html(&output, &reports)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn write_html(output: &Output, reports: &[Report]) -> Result<()> {
    output.html.as_ref().map_or(Ok(()), |path| write(path, &report::html::page(reports)))
}

fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
