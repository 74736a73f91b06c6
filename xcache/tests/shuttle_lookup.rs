//! Whole flows on a crowded lookup cache.
#![cfg(shuttle)]

#[allow(dead_code, reason = "shared with other tests")]
#[path = "lookup/rows.rs"]
mod rows;
#[path = "lookup/tiny.rs"]
mod tiny;

use tiny::Tiny;
use xsync::model::Model;
use xsync::{Arc, thread};

const KEYS: [u64; 6] = [6, 9, 4, 2, 5, 12];

#[test]
fn each_writer_reads_its_own_commits_beside_readers_and_clears() {
    Model::new().schedules(2000).check(|| {
        let tiny = Arc::new(<Tiny>::new());
        let work = |id: usize, tiny: &Tiny| match id {
            0 | 1 => {
                for key in [KEYS[id], KEYS[id + 2]] {
                    tiny.create(key);
                    assert!(tiny.finds(key), "absent after a committed write");
                    tiny.rows.delete(key);
                    assert!(!tiny.finds(key), "found after its deletion");
                    tiny.create(key);
                }
            }
            2 | 3 => KEYS.iter().for_each(|&key| _ = tiny.finds(key)),
            _ => tiny.cache.clear(),
        };
        let threads = [0, 1, 2, 3, 4].map(|id| {
            let tiny = tiny.clone();
            thread::spawn(move || work(id, &tiny))
        });
        threads.into_iter().for_each(|it| it.join().unwrap());

        assert!(
            tiny.cache
                .dump_negative()
                .all(|it| KEYS[4..].contains(&it.key))
        );
        let found = KEYS.map(|key| tiny.finds(key));
        assert_eq!(found, [true, true, true, true, false, false]);
        let stats = tiny.cache.stats();
        assert_eq!(
            stats.hits + stats.negative_hits + stats.searches,
            8 + 12 + 6
        );
    });
}
