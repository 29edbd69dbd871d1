// rueidis with default options, which keep a cache in the client. The arguments are two members' Redis addresses.
package main

import (
	"context"
	"log"
	"os"
	"time"

	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidislock"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func options(address string) rueidis.ClientOption {
	return rueidis.ClientOption{InitAddress: []string{address}}
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	reader, writer := must(rueidis.NewClient(options(os.Args[1]))), must(rueidis.NewClient(options(os.Args[2])))
	read := func() rueidis.RedisResult {
		return reader.DoCache(ctx, reader.B().Get().Key("price").Cache(), time.Hour)
	}
	for _, price := range []string{"20", "25", "30"} {
		must(writer.Do(ctx, writer.B().Set().Key("price").Value(price).Build()).ToString())
		for must(read().ToString()) != price || !read().IsCacheHit() {
			must(0, ctx.Err())
			time.Sleep(5 * time.Millisecond)
		}
	}

	// The second learns by an invalidation that the lock is free.
	first := must(rueidislock.NewLocker(rueidislock.LockerOption{ClientOption: options(os.Args[1])}))
	second := must(rueidislock.NewLocker(rueidislock.LockerOption{ClientOption: options(os.Args[2])}))
	_, unlock, err := first.WithContext(ctx, "lock")
	must(0, err)
	if _, _, err = second.TryWithContext(ctx, "lock"); err == nil {
		log.Fatal("both have the lock")
	}
	time.AfterFunc(100*time.Millisecond, unlock)
	_, _, err = second.WithContext(ctx, "lock")
	must(0, err)
}
