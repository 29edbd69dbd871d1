// go-redis with default settings. The arguments are two members' Redis URLs.
package main

import (
	"context"
	"log"
	"os"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

// increment counts by optimistic locking, trying again whenever another client was first.
func increment(ctx context.Context, client *redis.Client) {
	for {
		err := client.Watch(ctx, func(tx *redis.Tx) error {
			count := must(tx.Get(ctx, "count").Int())
			_, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
				return pipe.Set(ctx, "count", count+1, time.Hour).Err()
			})
			return err
		}, "count")
		if err != redis.TxFailedErr {
			must(0, err)
			return
		}
	}
}

func main() {
	ctx := context.Background()
	one, other := redis.NewClient(must(redis.ParseURL(os.Args[1]))), redis.NewClient(must(redis.ParseURL(os.Args[2])))
	must(one.Set(ctx, "count", 0, 0).Result())
	var all sync.WaitGroup
	for _, client := range []*redis.Client{one, other, one, other} {
		all.Add(1)
		go func() {
			defer all.Done()
			for range 50 {
				increment(ctx, client)
			}
		}()
	}
	all.Wait()
	script := redis.NewScript("return redis.call('get', KEYS[1])")
	if count := must(script.Run(ctx, other, []string{"count"}).Int()); count != 200 {
		log.Panicf("the count is %d", count)
	}
	must(one.HSet(ctx, "user", "name", "Ada").Result())
	if user := must(other.HGetAll(ctx, "user").Result()); user["name"] != "Ada" {
		log.Panicf("the user is %v", user)
	}
}
