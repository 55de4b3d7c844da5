//! A whole run: make a bucket; fill, measure and check for each workload; clean up.

use crate::{
    args::Run,
    client::{Client, Target},
    content::Object,
    http::tls_config,
    load::{Goal, Population, drive, threads_for},
    operations::PAGE_KEYS,
    process::Usage,
    progress::{Progress, catch_interrupts, is_interrupted},
    report::{FORMAT, Measurement, Report, Server},
    sign::Credentials,
    workload::{Operation, Sizes, Workload},
};
use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;
use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
};

const DEFAULT_OBJECTS: u64 = 2000;
const DEFAULT_FILL_BYTES: u64 = 256 << 20;
const OBJECTS_READ_BACK: usize = 10;

/// The results so far, and whether the run reached its end.
pub fn run(args: &Run) -> Result<(Report, Result<()>)> {
    let name = args.name.clone().unwrap_or_else(|| format!("{:012x}", fastrand::u64(..1 << 48)));
    let name = format!("ballast-bench-{name}");
    let target = Arc::new(Target {
        endpoints: args.endpoints.clone(),
        credentials: Credentials {
            access_key: args.access_key.clone(),
            secret_key: args.secret_key.clone(),
            region: args.region.clone(),
        },
        tls: tls_config(args.ca_cert.as_deref())?,
        bucket: args.bucket.clone().unwrap_or(name.clone()),
        payload: args.payload,
        part_bytes: args.part_bytes,
        put_headers: args.put_headers.clone(),
        timeout: args.timeout,
    });
    ballast_io::check_runtime(ballast_io::allowed_cpus().len())?;
    Usage::of(&args.pids)?;
    catch_interrupts()?;
    let prefix = if args.bucket.is_some() { format!("{name}/") } else { String::new() };
    if args.bucket.is_none() {
        with_client(&target, async |client| client.create_bucket().await).context("cannot create a bucket")?;
    }

    let mut report = Report {
        format: FORMAT,
        label: args.label.clone().unwrap_or(args.endpoints[0].url.clone()),
        started: jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string(),
        endpoints: args.endpoints.iter().map(|endpoint| endpoint.url.clone()).collect(),
        payload: args.payload,
        workloads: Vec::new(),
    };
    let mut populations = BTreeMap::<Sizes, Population>::new();
    let measured = args.workloads.iter().try_for_each(|workload| {
        let prefix = format!("{prefix}{}/", populations.len());
        let population = match populations.entry(workload.sizes.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) if args.name.is_none() => new.insert(Population { prefix, objects: Vec::new() }),
            Entry::Vacant(new) => new.insert(find_population(&target, prefix, &workload.sizes)?),
        };
        let runs = (0..args.repeat).map(|_| fill_and_measure(args, &target, workload, population));
        report.workloads.push(Measurement::median(runs.collect::<Result<_>>()?));
        Ok(())
    });
    let place = format!("s3://{}/{prefix}", target.bucket);
    if args.keep {
        eprintln!("the objects stay in {place}");
        return Ok((report, measured));
    }
    let cleaned = clean_up(&target, populations.values(), args.bucket.is_none());
    let ending = match (measured, cleaned.with_context(|| format!("cannot clean up {place}"))) {
        (Err(first), Err(second)) => Err(anyhow::anyhow!("{first:#}; {second:#}")),
        (measured, cleaned) => measured.and(cleaned),
    };
    Ok((report, ending))
}

fn find_population(target: &Arc<Target>, prefix: String, sizes: &Sizes) -> Result<Population> {
    let objects = with_client(target, async |client| client.find_objects(&prefix).await)?;
    let fits = |object: &Object| sizes.choices().any(|range| (range.least..=range.most).contains(&object.size));
    ensure!(
        objects.iter().all(fits),
        "{prefix} holds objects of other sizes: give the sizes in the earlier run's order"
    );
    Ok(Population { prefix, objects })
}

fn fill_and_measure(
    args: &Run,
    target: &Arc<Target>,
    workload: &Workload,
    population: &mut Population,
) -> Result<Measurement> {
    let missing = objects_needed(args, workload).saturating_sub(population.objects.len() as u64);
    if missing > 0 {
        let title = format!("writing {missing} objects for {}", workload.name);
        let filled =
            Progress::show(&title, |progress| drive(target, workload, Goal::Fill(missing), population, progress))?;
        for (operation, tally) in filled.tallies {
            if let Some(cause) = tally.figures(operation, filled.elapsed).errors.keys().next() {
                bail!("cannot write the objects for {}: {cause}", workload.name);
            }
        }
    }

    let usages = || anyhow::Ok((Usage::of(&args.pids)?, Usage::of(&[std::process::id()])?));
    let ((server_before, own_before), goal) = (usages()?, Goal::Measure(args.duration));
    let mut outcome = Progress::show(&workload.name, |progress| drive(target, workload, goal, population, progress))?;
    let (server, own) = usages()?;
    ensure!(!is_interrupted(), "interrupted");

    if let Some(operation) = workload.operations.choices().find(|operation| operation.creates())
        && let Err(error) = read_back(target, population)
    {
        outcome.tallies.entry(operation).or_default().fail(format!("on reading back: {error:#}"), 1);
    }
    let elapsed = outcome.elapsed;
    let operations: Vec<_> = outcome.tallies.into_iter().map(|(name, tally)| tally.figures(name, elapsed)).collect();
    let count = operations.iter().map(|figures| figures.count).sum::<u64>().max(1);
    Ok(Measurement {
        name: workload.name.clone(),
        seconds: elapsed.as_secs_f64(),
        operations,
        never_sent: outcome.never_sent,
        repeats_per_second: Vec::new(),
        generator_busy: (own.cpu - own_before.cpu).div_duration_f64(elapsed) / threads_for(workload) as f64,
        server: (!args.pids.is_empty()).then(|| Server {
            cpu_micros_each: server.cpu.saturating_sub(server_before.cpu).as_micros() as f64 / count as f64,
            resident_bytes: server.resident_bytes,
        }),
    })
}

fn objects_needed(args: &Run, workload: &Workload) -> u64 {
    if workload.operations.choices().all(Operation::creates) {
        return args.objects.unwrap_or(0);
    }
    let largest = workload.sizes.choices().map(|range| range.most).fold(1, u64::max);
    let lists = workload.operations.choices().any(|operation| operation == Operation::List);
    let usual = (DEFAULT_FILL_BYTES / largest).clamp(if lists { PAGE_KEYS as u64 } else { 1 }, DEFAULT_OBJECTS);
    // Each thread reads its own share of the objects.
    args.objects.unwrap_or(usual).max(threads_for(workload) as u64)
}

/// Without this, a server that dropped what it was sent would win.
fn read_back(target: &Arc<Target>, population: &Population) -> Result<()> {
    let sample: Vec<&Object> = fastrand::choose_multiple(&population.objects, OBJECTS_READ_BACK);
    with_client(target, async |client| {
        let mut bytes = 0;
        for object in sample {
            if bytes < DEFAULT_FILL_BYTES {
                client.get(&population.prefix, *object).await?;
                bytes += object.size;
            }
        }
        Ok(())
    })
}

/// Goes by listings, since a PUT that failed for the client may have succeeded on the server.
fn clean_up<'a>(
    target: &Arc<Target>,
    populations: impl Iterator<Item = &'a Population>,
    bucket_too: bool,
) -> Result<()> {
    // Keys end in random hex digits, so sixteen connections can share the work.
    let prefixes: Vec<_> = populations.map(|population| &population.prefix).collect();
    Progress::show("cleaning up", |progress| {
        let delete_under = async |digit: usize| {
            let mut client = Client::connect(target, digit).await?;
            for prefix in &prefixes {
                let (prefix, mut after) = (format!("{prefix}{digit:x}"), String::new());
                while let Some((count, last)) = client.delete_page(&prefix, &after).await? {
                    progress.count(count as u64, 0);
                    after = last;
                }
            }
            anyhow::Ok(())
        };
        ballast_io::block_on(try_join_all((0..16).map(delete_under)))?
    })?;
    if bucket_too { with_client(target, async |client| client.delete_bucket().await) } else { Ok(()) }
}

fn with_client<T>(target: &Arc<Target>, work: impl AsyncFnOnce(&mut Client) -> Result<T>) -> Result<T> {
    ballast_io::block_on(async { work(&mut Client::connect(target, 0).await?).await })?
}
