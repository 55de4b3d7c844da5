//! `ilm`: the policy that says where objects live as they age.

mod file;
mod forecast;

use crate::admin::{
    ApiError, Host, Operation, Routes, Session,
    output::{Progress, size},
};
use anyhow::Result;
use ballast_catalog::{Change, IlmChange, IlmPolicy, Settings, Snapshot};
use ballast_grid::Fate;
use ballast_types::NodeId;
use forecast::{Explain, Survey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Say where objects live as they age, and when they go
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin ilm check policy.toml
  ballast admin ilm simulate policy.toml
  ballast admin ilm simulate policy.toml --object logs/2030/app.log --at 2031-01-01T00:00:00Z
  ballast admin ilm activate policy.toml
  ballast admin ilm watch")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Print the active policy, and the nodes' grades
    Show,
    /// Check that a policy is sound, and that the cluster can meet it
    Check { file: PathBuf },
    /// Count what a policy would move or delete, or show the rule that one object meets. Nothing is changed
    Simulate {
        /// [default: the active policy]
        file: Option<PathBuf>,
        #[arg(long, value_name = "BUCKET/KEY")]
        object: Option<String>,
        #[arg(long, value_name = "ID", requires = "object")]
        version_id: Option<String>,
        /// A time such as 2030-01-01T00:00:00Z [default: now]
        #[arg(long, value_name = "TIME")]
        at: Option<String>,
    },
    /// Put a policy in force, for stored objects too
    Activate { file: PathBuf },
    /// Go back to the cluster's protection setting for every object
    Deactivate,
    /// Show progress until every object is where the policy wants it
    Watch,
    /// Give a node a grade, such as ssd, by which pools choose it
    Grade(Grade),
    /// Vouch for the nodes' clocks, as after an outage, so that lifecycle and ILM rules go by them again
    ConfirmClock,
}

impl Command {
    pub fn run(self, session: &Session) -> Result<()> {
        let read = |file: &PathBuf| crate::config::file::read_text(file);
        match self.verb {
            Verb::Show => session.run(&Show {}, Shown::to_text),
            Verb::Check { file } => session.run(&Check { policy: read(&file)? }, |checked| {
                format!("The cluster can meet its rules: {}.", checked.rules.join(", "))
            }),
            Verb::Simulate { file, object, version_id, at } => {
                let policy = file.as_ref().map(read).transpose()?;
                match object {
                    Some(object) => {
                        session.run(&Explain { policy, object, version_id, at }, forecast::Explanation::to_text)
                    }
                    None => session.show(&forecast::survey(session, policy, at)?, |counts| forecast::table(counts)),
                }
            }
            Verb::Activate { file } => activate(session, read(&file)?),
            Verb::Deactivate => {
                session
                    .confirm("Every object will come back to the cluster's own disks, under its protection setting.")?;
                session.run(&Activate { policy: None, allow_deletions: false }, |_| "No policy is in force.")
            }
            Verb::Watch => watch(session),
            Verb::ConfirmClock => {
                let Shown { wall_clock, age_clock, .. } = session.call(&Show {})?;
                session.confirm(&format!(
                    "Rules take the time to be {age_clock}. They will delete for good whatever is due by {wall_clock}."
                ))?;
                session.run(&ConfirmClock {}, |shown| format!("Rules take the time to be {}.", shown.age_clock))
            }
            Verb::Grade(grade) => session.run(&grade, Shown::to_text),
        }
    }
}

fn activate(session: &Session, policy: String) -> Result<()> {
    let deleting = session.call(&Check { policy: policy.clone() })?.deleting_rules;
    if !deleting.is_empty() {
        let doomed = forecast::total(&forecast::survey(session, Some(policy.clone()), None)?, Fate::Deleted);
        let (rules, versions, bytes) = (deleting.join(", "), doomed.versions, size(doomed.bytes));
        session.confirm(&format!("This policy deletes objects for good ({rules}): {versions} versions, {bytes}, at once, and others as they age."))?;
    }
    let activate = Activate { policy: Some(policy), allow_deletions: !deleting.is_empty() };
    session.run(&activate, |_| "The policy is in force. `ballast admin ilm watch` follows the stored objects.")
}

fn watch(session: &Session) -> Result<()> {
    let mut progress = Progress::default();
    loop {
        let counts = forecast::survey(session, None, None)?;
        let [placed, moving, doomed] =
            [Fate::Stays, Fate::Moves, Fate::Deleted].map(|fate| forecast::total(&counts, fate));
        if moving.versions + doomed.versions == 0 {
            drop(progress);
            return session.show(&counts, |counts| forecast::table(counts));
        }
        let left = format!("{} ({}) to move, {} to delete", moving.versions, size(moving.bytes), doomed.versions);
        let all = placed.versions + moving.versions + doomed.versions;
        progress.bar(placed.versions, all, &format!("{} versions in place, {left}", placed.versions));
        std::thread::sleep(WATCH_INTERVAL);
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Show>().add::<Check>().add::<Activate>().add::<Grade>().add::<Survey>().add::<Explain>();
    routes.add::<ConfirmClock>();
}

fn parse(host: &Host, catalog: &Snapshot, source: &str) -> Result<Arc<IlmPolicy>, ApiError> {
    file::read(source, &host.grid, catalog)
        .map(Arc::new)
        .map_err(|cause| ApiError::Invalid(format!("the policy, {cause}")))
}

fn deleting_rules(policy: &IlmPolicy) -> Vec<String> {
    policy.rules.iter().filter(|rule| rule.delete_on_day.is_some()).map(|rule| rule.name.clone()).collect()
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Show {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Shown {
    /// In TOML.
    policy: Option<String>,
    /// By node id.
    grades: BTreeMap<String, String>,
    /// The one rule that the cluster's protection setting stands for, in TOML. It holds while there is no policy.
    default_policy: String,
    /// Why the cluster can no longer meet the policy.
    problem: Option<String>,
    /// The time by which rules judge an object's age.
    age_clock: String,
    wall_clock: String,
}

impl Shown {
    /// It is itself a policy file.
    fn to_text(&self) -> String {
        let grades = self.grades.iter().map(|(node, grade)| format!("# Node {node} has the grade {grade}.\n"));
        let problem =
            self.problem.iter().map(|cause| format!("# The cluster can no longer meet this policy: {cause}\n"));
        let none =
            format!("# No policy is in force, so the protection setting stands for this one.\n{}", self.default_policy);
        grades.chain(problem).collect::<String>() + self.policy.as_ref().unwrap_or(&none)
    }
}

impl Operation for Show {
    const PATH: &'static str = "ilm/show";
    const READ_ONLY: bool = true;
    type Reply = Shown;

    async fn run(self, host: &Host) -> Result<Shown, ApiError> {
        let catalog = host.catalog.current().await?;
        let (ilm, Settings { protection, ingest, .. }) = (catalog.ilm(), catalog.settings());
        let policy = ilm.policy.as_ref().map(|policy| policy.source.clone());
        Ok(Shown {
            grades: ilm.grades.iter().map(|(node, grade)| (node.to_string(), grade.clone())).collect(),
            default_policy: format!(
                "[[rule]]\nname = \"default\"\ningest = \"{ingest}\"\n\
                 period = [{{ from_day = 0, place = [{{ protection = \"{protection}\" }}] }}]\n"
            ),
            problem: policy.as_ref().and_then(|source| file::read(source, &host.grid, &catalog).err()),
            age_clock: host.catalog.age_time().to_string(),
            wall_clock: ballast_io::wall_clock().to_string(),
            policy,
        })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Check {
    policy: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Checked {
    rules: Vec<String>,
    deleting_rules: Vec<String>,
}

impl Operation for Check {
    const PATH: &'static str = "ilm/check";
    const READ_ONLY: bool = true;
    type Reply = Checked;

    async fn run(self, host: &Host) -> Result<Checked, ApiError> {
        let policy = parse(host, &*host.catalog.current().await?, &self.policy)?;
        Ok(Checked {
            rules: policy.rules.iter().map(|rule| rule.name.clone()).collect(),
            deleting_rules: deleting_rules(&policy),
        })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Activate {
    /// With none, no policy is in force.
    policy: Option<String>,
    #[serde(default)]
    allow_deletions: bool,
}

impl Operation for Activate {
    const PATH: &'static str = "ilm/activate";
    type Reply = Shown;

    async fn run(self, host: &Host) -> Result<Shown, ApiError> {
        let catalog = host.catalog.current().await?;
        let policy = self.policy.map(|source| parse(host, &catalog, &source)).transpose()?;
        if !self.allow_deletions && policy.as_ref().is_some_and(|policy| !deleting_rules(policy).is_empty()) {
            return Err(ApiError::Refused("this policy deletes objects: confirm it with allow_deletions".into()));
        }
        host.catalog.change(Change::Ilm(IlmChange::Activate(policy))).await?;
        Show {}.run(host).await
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Grade {
    node: u32,
    grade: String,
}

impl Operation for Grade {
    const PATH: &'static str = "ilm/grade";
    type Reply = Shown;

    async fn run(self, host: &Host) -> Result<Shown, ApiError> {
        host.catalog.change(Change::Ilm(IlmChange::SetGrade(NodeId(self.node), self.grade))).await?;
        Show {}.run(host).await
    }
}

/// Set the clock by which objects age to the time that most nodes show
#[derive(Serialize, Deserialize, JsonSchema)]
struct ConfirmClock {}

impl Operation for ConfirmClock {
    const PATH: &'static str = "ilm/confirm-clock";
    type Reply = Shown;

    async fn run(self, host: &Host) -> Result<Shown, ApiError> {
        host.catalog.change(Change::Ilm(IlmChange::ConfirmClock)).await?;
        Show {}.run(host).await
    }
}
