//! `ballast demo`: several `ballast serve` processes on loopback, joined as an operator would join them.

use crate::{
    admin::{
        Session,
        nouns::{join_token::CreateToken, status::GetStatus},
        output,
    },
    config::Size,
    data_dir,
    serve::{
        greeting::{aws_settings, quoted},
        secrets::{ACCESS_KEY_VARIABLE, ROOT_KEYS, SECRET_KEY_VARIABLE},
    },
};
use anyhow::{Context, Result, bail};
use ballast_cluster::Condition;
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{self, PathBuf},
    process::{self, Child, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(120);
/// Between one node's ports and the next's.
const PORT_STEP: u16 = 10;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast demo
  ballast demo --nodes 6 --sites 3 --port 19000

Ctrl-C stops the nodes. Run it again, and the same cluster comes back.")]
pub struct Command {
    /// Holds each node's data directory, disk file and log
    #[arg(long, value_name = "DIR", default_value = "ballast-demo")]
    dir: PathBuf,
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=16))]
    nodes: u16,
    /// The nodes are dealt among this many sites
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=16))]
    sites: u16,
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    disk_size: Size,
    /// The first node's S3 port; admin and peer traffic take the next two, and each further node starts 10 higher
    #[arg(long, default_value_t = 9000, value_parser = clap::value_parser!(u16).range(1..=65_000))]
    port: u16,
}

struct DemoNode {
    directory: PathBuf,
    process: Child,
}

/// However the demonstration ends, its nodes do.
struct Nodes(Vec<DemoNode>);

impl Drop for Nodes {
    fn drop(&mut self) {
        for node in &mut self.0 {
            if matches!(node.process.try_wait(), Ok(None)) {
                _ = kill_process(Pid::from_child(&node.process), Signal::TERM);
            }
        }
        self.0.iter_mut().for_each(|node| _ = node.process.wait());
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        let stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, stop.clone())?;
        }
        let mut nodes = Nodes(Vec::new());
        // Members come back together, since none of them serves without a majority.
        let members = (0..self.nodes).take_while(|index| self.directory(*index).join("joined").exists()).count() as u16;
        for index in 0..self.nodes {
            let token = match nodes.0.first().filter(|_| index >= members) {
                Some(first) => Some(
                    Session::local(&first.directory)?.call(&CreateToken { once: true, ..Default::default() })?.token,
                ),
                None => None,
            };
            nodes.0.push(self.launch(index, token)?);
            if index + 1 >= members {
                nodes.0.iter_mut().try_for_each(|node| node.wait_ready(&stop))?;
            }
        }
        output::print(&describe(&nodes)?)?;
        while !stop.load(Ordering::Relaxed) {
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn directory(&self, index: u16) -> PathBuf {
        self.dir.join(format!("node-{}", index + 1))
    }

    fn launch(&self, index: u16, token: Option<String>) -> Result<DemoNode> {
        let directory = path::absolute(self.directory(index))?;
        drop(data_dir::DataDir::lock(&directory)?);
        let (cpus, config) = (ballast_io::allowed_cpus(), directory.join("config.toml"));
        let address = |offset| format!("127.0.0.1:{}", self.port + index * PORT_STEP + offset);
        let settings = format!(
            "data_dir = \".\"\ndisks = [\"disk:{}\"]\nlisten = \"{}\"\nadmin_listen = \"{}\"\npeer_listen = \"{}\"\n\
             cores = {}\nsite = \"site-{}\"\n\n[http]\ndrain_notice = \"0s\"\n",
            self.disk_size.0,
            address(0),
            address(1),
            address(2),
            cpus.get(usize::from(index) % cpus.len().max(1)).context("this process may use no CPU")?,
            index % self.sites + 1,
        );
        fs::write(&config, settings).with_context(|| format!("cannot write {}", config.display()))?;
        let log = File::options().create(true).append(true).open(directory.join("log"))?;
        let mut command = process::Command::new(std::env::current_exe()?);
        command.arg("serve").arg("--config").arg(config).args(token.iter().flat_map(|token| ["--join", token]));
        command.env_remove(ACCESS_KEY_VARIABLE).env_remove(SECRET_KEY_VARIABLE);
        // In a group of its own, a node gets one signal from here, and not a second from the terminal.
        let process = command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn()?;
        Ok(DemoNode { directory, process })
    }
}

impl DemoNode {
    fn wait_ready(&mut self, stop: &AtomicBool) -> Result<()> {
        let (started, log) = (Instant::now(), self.directory.join("log"));
        while started.elapsed() < PATIENCE && !stop.load(Ordering::Relaxed) {
            if self.process.try_wait()?.is_some() {
                let log = fs::read_to_string(&log).unwrap_or_default();
                bail!(
                    "a node did not start: {}",
                    log.lines().last().unwrap_or_default().trim_start_matches("ballast: ")
                );
            }
            if let Ok(status) = Session::local(&self.directory).and_then(|session| session.call(&GetStatus {}))
                && status.nodes.iter().any(|node| node.id == status.node && node.state == Condition::Up)
            {
                return Ok(fs::write(self.directory.join("joined"), "")?);
            }
            thread::sleep(POLL_INTERVAL);
        }
        bail!("a node had not become ready: see {}", log.display())
    }
}

fn describe(nodes: &Nodes) -> Result<String> {
    let addresses = nodes.0.iter().map(|node| data_dir::running_node(&node.directory)).collect::<Result<Vec<_>>>()?;
    let row = |(index, at): (usize, &data_dir::Addresses)| [(index + 1).to_string(), at.s3.clone(), at.pid.to_string()];
    let table = output::Table::new(["NODE", "S3", "PID"], addresses.iter().enumerate().map(row));
    let first = quoted(&nodes.0[0].directory.display().to_string());
    let aws = aws_settings(&ballast_catalog::Settings::default().region, &addresses[0].s3);
    Ok(format!(
        "The cluster is up. Ctrl-C stops it.\n\n{table}\nTo use the AWS CLI, paste this line into a shell:\n\n\
         . {first}/{ROOT_KEYS}; export {aws}\n\n\
         Kill a node by its PID, and watch with:  ballast admin --data-dir {first} status\n\
         Bring it back with:  ballast serve --config config.toml  in its directory"
    ))
}
