//! Clients that race to create one key, while the majority comes and goes.

use crate::stock::{OBJECTS, SECOND, get, stocked_nodes, target};
use ballast_cluster::{Core, testing::SimNode};
use ballast_grid::{Conditions, ETagMatch, GridError, NewObject, Refusal};
use ballast_io::{Buffer, random_below, sim, sleep};
use futures::future::{join, join_all};
use std::{rc::Rc, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Won,
    Lost,
    /// It was refused, perhaps because of an earlier try of its own whose answer never came.
    Unsure,
}

async fn create(core: Rc<Core>, number: usize, client: u8) -> ballast_grid::Result<()> {
    let target = target(&core, number);
    let mut writer = core.grid.writer(&target, None, &Default::default(), None);
    writer.write(Buffer::copy_of(&[client]).freeze()).await?;
    let conditions = Conditions { if_none_match: Some(ETagMatch::Any), ..Conditions::default() };
    let new = NewObject { conditions, ..NewObject::default() };
    core.grid.put_object(&target, writer.finish().await?, new).await.map(drop)
}

async fn compete(node: Rc<SimNode>, number: usize, client: u8) -> Verdict {
    let mut if_refused = Verdict::Lost;
    for _ in 0..100 {
        match node.run(async move |core| create(core, number, client).await).await {
            Ok(()) => return Verdict::Won,
            Err(GridError::Refused(Refusal::PreconditionFailed)) => return if_refused,
            Err(error) if error.is_outcome_unknown() => if_refused = Verdict::Unsure,
            Err(_) => {}
        }
        sleep(SECOND).await;
    }
    panic!("client {client} never gets an answer");
}

#[test]
fn of_twenty_clients_at_most_one_creates_a_key_while_the_majority_comes_and_goes() {
    for seed in sim::seeds(1) {
        sim::run(seed, async {
            let cluster = stocked_nodes(3).await;
            let [one, two, three] = [0, 1, 2].map(|index| cluster.node(index).machine);
            for round in 0..5 {
                let number = OBJECTS + round;
                let race =
                    join_all((0..20u8).map(|client| compete(cluster.node(usize::from(client % 3)), number, client)));
                // Each round cuts the race at a later step.
                let outages = async move {
                    for _ in 0..2 {
                        sleep(Duration::from_micros(round as u64 * 2000 + random_below(2000))).await;
                        sim::partition(&[one], &[two, three]);
                        sim::partition(&[two], &[three]);
                        sleep(4 * SECOND).await;
                        sim::heal_all();
                        sleep(2 * SECOND).await;
                    }
                };
                let (verdicts, ()) = join(race, outages).await;
                cluster.wait_healthy().await;
                let stored = cluster.node(0).run(async move |core| get(&core, number).await).await.unwrap();
                for (client, verdict) in verdicts.iter().enumerate() {
                    let impossible = if usize::from(stored[0]) == client { Verdict::Lost } else { Verdict::Won };
                    assert_ne!(*verdict, impossible, "the key holds {stored:?} after {verdicts:?}");
                }
            }
        });
    }
}
