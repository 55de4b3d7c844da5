use super::*;
use crate::{
    ETag, ObjectLogic,
    logic::{AnyCommand, AnyQuery, Reply},
};
use ballast_io::{random_below, sim};
use ballast_meta::{Logic, LogicBench};
use ballast_types::BucketId;

/// The real logic, and a one-byte command that writes a mirrored object of that size.
struct WithWrites;

/// Makes the object of size 1 current again, as deleting a newer version by its id would: nothing is queued.
const UNCOVER_FIRST: u8 = u8::MAX;

impl Logic for WithWrites {
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        let &[size] = command else { return ObjectLogic.apply(txn, row, command) };
        let mirrors = size != UNCOVER_FIRST;
        let (row, modified, size) = (Row::from(row), txn.time(), if mirrors { size.into() } else { 1 });
        let stamp = Stamp::after(None, modified, size);
        let mut version =
            Version::new(Summary { stamp, is_null: true, is_marker: false, modified, size, etag: ETag::default() });
        Duties { mirrors, ..Duties::default() }.carry_out(txn, &row, &mut version, 1)?;
        CURRENT.put(txn, &row, &[], &version);
        Ok(Vec::new())
    }

    fn query(&self, view: &View, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        ObjectLogic.query(view, row, query)
    }
}

fn waiting(bench: &LogicBench, row: &Row) -> Option<Task> {
    let (channel, queue, end) = (Channel::Mirror, Queue::Waiting, row.next());
    let query = AnyQuery::from(FindTasks { channel, queue, from_suffix: Vec::new(), end, limit: 1 });
    let found = Reply::<FoundTasks>::decode(&bench.read(row, &query.encode()).unwrap()).unwrap().0.unwrap();
    found.tasks.into_iter().next().map(|(_, task)| task)
}

#[test]
fn a_mirror_ends_with_the_newest_object_though_a_former_leader_delivers_late() {
    for seed in sim::seeds(300) {
        sim::run(seed, async {
            let (mut bench, row) = (LogicBench::new(WithWrites), Row::new(BucketId(1), "k"));
            // What each leader has taken from the queue, and whether the far end has it yet.
            let mut leaders: [Option<(Task, bool)>; 2] = [None, None];
            let (mut written, mut at_far_end) = (0, 0);
            while written < 5 || leaders.iter().any(Option::is_some) || waiting(&bench, &row).is_some() {
                if written < 5 && random_below(4) == 0 {
                    written += 1;
                    bench.write(&row, &[written]).unwrap();
                }
                let index = random_below(2) as usize;
                let still_leads = index == 0 || written < 5;
                leaders[index] = match leaders[index].take() {
                    None => waiting(&bench, &row).filter(|_| still_leads).map(|task| (task, false)),
                    Some((task, false)) => {
                        at_far_end = task.version.size;
                        Some((task, true))
                    }
                    Some((task, true)) => {
                        let settle = SettleTask { channel: Channel::Mirror, task, attempt: Attempt::Delivered };
                        bench.write(&row, &AnyCommand::from(settle).encode()).unwrap();
                        None
                    }
                };
            }
            assert_eq!(at_far_end, 5);
        });
    }
}

#[test]
fn a_mirror_gets_the_version_that_a_deleted_one_uncovers() {
    sim::run(0, async {
        let (mut bench, row) = (LogicBench::new(WithWrites), Row::new(BucketId(1), "k"));
        bench.write(&row, &[1]).unwrap();
        bench.write(&row, &[2]).unwrap();
        let task = waiting(&bench, &row).unwrap();
        bench.write(&row, &[UNCOVER_FIRST]).unwrap();
        let settle = SettleTask { channel: Channel::Mirror, task, attempt: Attempt::Needless };
        bench.write(&row, &AnyCommand::from(settle).encode()).unwrap();
        assert_eq!(waiting(&bench, &row).map(|task| task.version.size), Some(1));
    });
}
