import java.time.Duration;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.stream.IntStream;
import org.redisson.Redisson;
import org.redisson.api.RLock;
import org.redisson.api.RMapCache;
import org.redisson.api.RateType;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;

/** Redisson's map cache, rate limiter, locks and semaphore at two members. The arguments are their addresses. */
public final class WithRedisson {
    private WithRedisson() {}

    private static RedissonClient connect(String address) {
        Config config = new Config();
        config.useSingleServer().setAddress("redis://" + address);
        return Redisson.create(config);
    }

    private static void check(boolean holds, String what) {
        if (!holds) {
            throw new AssertionError(what);
        }
    }

    private static void mapCache(RedissonClient one, RedissonClient other) throws InterruptedException {
        RMapCache<String, String> written = one.getMapCache("prices");
        RMapCache<String, String> read = other.getMapCache("prices");
        written.put("kettle", "20", 1, TimeUnit.HOURS, 1, TimeUnit.HOURS);
        written.put("spoon", "1", 200, TimeUnit.MILLISECONDS);
        check("20".equals(read.get("kettle")) && read.remainTimeToLive("kettle") > 0, "the entry is there");
        while (read.get("spoon") != null) {
            Thread.sleep(50);
        }
    }

    private static void rateLimiter(List<RedissonClient> clients) {
        clients.get(0).getRateLimiter("calls").trySetRate(RateType.OVERALL, 5, Duration.ofHours(1));
        var let = IntStream.range(0, 12).filter(at -> clients.get(at % 2).getRateLimiter("calls").tryAcquire());
        check(let.count() == 5, "five calls are let in");
    }

    /** The count is read and written in two steps, so only the lock keeps it right. */
    private static void countUnder(RLock lock, RedissonClient client) {
        for (int round = 0; round < 25; round++) {
            lock.lock();
            client.getAtomicLong("count").set(client.getAtomicLong("count").get() + 1);
            lock.unlock();
        }
    }

    private static void run(RedissonClient one, RedissonClient other) throws InterruptedException {
        mapCache(one, other);
        rateLimiter(List.of(one, other));
        var rival = CompletableFuture.runAsync(() -> countUnder(other.getLock("lock"), other));
        countUnder(one.getLock("lock"), one);
        rival.join();
        rival = CompletableFuture.runAsync(() -> countUnder(other.getFairLock("fair"), other));
        countUnder(one.getFairLock("fair"), one);
        rival.join();
        check(one.getAtomicLong("count").get() == 100, "no count is lost");
        check(one.getSemaphore("seats").trySetPermits(1) && other.getSemaphore("seats").tryAcquire(), "a seat");
        check(!one.getSemaphore("seats").tryAcquire(), "only one seat");
    }

    public static void main(String[] args) throws InterruptedException {
        RedissonClient one = connect(args[0]);
        RedissonClient other = connect(args[1]);
        try {
            run(one, other);
        } finally {
            one.shutdown();
            other.shutdown();
        }
    }
}
