//! An async service on tokio that caches a slow backend: entries expire, and a burst of requests
//! for one key makes one call.
//!
//! `cargo run -p xcache --example service`

#[cfg(not(any(loom, shuttle)))]
mod service {
    use std::sync::Arc;
    use std::time::Duration;

    use tokio::task::JoinSet;
    use tokio::time::{Instant, sleep};
    use xcache::Cache;

    const LIFETIME: Duration = Duration::from_millis(500);

    async fn fetch_profile(user: u32) -> Result<Arc<str>, String> {
        sleep(Duration::from_millis(50)).await;
        match user {
            0 => Err("user 0 does not exist".to_owned()),
            _ => Ok(format!("profile of user {user}").into()),
        }
    }

    struct Profiles(Cache<u32, Arc<str>>);

    impl Profiles {
        fn new() -> Self {
            // On tokio's clock, a test can pause and skip time.
            let start = Instant::now();
            let builder = Cache::builder(10_000).time_to_live(LIFETIME).record_stats();
            Self(builder.clock(move || start.elapsed()).build())
        }

        async fn get(&self, user: u32) -> Result<Arc<str>, String> {
            let load = || fetch_profile(user);
            self.0.try_get_or_insert_with_async(user, load).await
        }
    }

    /// Sends 1,000 requests for 10 users at once, and returns the backend's calls so far.
    async fn burst(profiles: &Arc<Profiles>) -> u64 {
        let mut requests = JoinSet::new();
        for request in 0..1000 {
            let profiles = Arc::clone(profiles);
            requests.spawn(async move { profiles.get(1 + request % 10).await });
        }
        let answers = requests.join_all().await;
        let served = answers.iter().flatten().count();
        let calls = profiles.0.stats().map_or(0, |stats| stats.loads);
        println!("{served} requests served; {calls} backend calls so far");
        calls
    }

    pub async fn run() -> [u64; 3] {
        let profiles = Arc::new(Profiles::new());
        let (cold, warm) = (burst(&profiles).await, burst(&profiles).await);
        sleep(LIFETIME).await;
        let expired = burst(&profiles).await;
        println!("an error is not cached: {:?}", profiles.get(0).await);
        [cold, warm, expired]
    }

    #[test]
    fn each_key_is_loaded_once_a_lifetime() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        assert_eq!(runtime.block_on(run()), [10, 10, 20]);
    }
}

fn main() -> std::io::Result<()> {
    #[cfg(not(any(loom, shuttle)))]
    tokio::runtime::Runtime::new()?.block_on(service::run());
    Ok(())
}
