package main

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
	"github.com/shdict/shdict/shm/table"
)

// plans has the requests that a customer may make in an hour.
var plans = map[string]int{"free": 10, "pro": 100, "admin": 100_000_000}

// customers admits requests by their API key. It asks the database only to publish all keys.
type customers struct {
	db    *sql.DB
	plans *table.Table[string] // by key
	rates map[string]*limit.Rate
}

func newCustomers(zone *dict.Dict, db *sql.DB) (c *customers, err error) {
	c = &customers{db: db, rates: map[string]*limit.Rate{}}
	for plan, n := range plans {
		// They have one name, so a key keeps its bucket when its plan changes.
		if c.rates[plan], err = limit.NewRate(zone, "api", n, time.Hour, n); err != nil {
			return nil, err
		}
	}
	c.plans, err = table.New[string](zone, "plans", nil)
	return c, err
}

func (c *customers) publish(ctx context.Context) error {
	return c.plans.Replace(ctx, func(put func(key, plan string) error) error {
		rows, err := c.db.QueryContext(ctx, "SELECT key, plan FROM keys")
		if err != nil {
			return err
		}
		defer rows.Close()
		for err == nil && rows.Next() {
			var key, plan string
			if err = rows.Scan(&key, &plan); err == nil {
				err = put(key, plan)
			}
		}
		return errors.Join(err, rows.Err())
	})
}

func apiKey(r *http.Request) string { return r.Header.Get("X-Api-Key") }

func (c *customers) admit(next http.Handler) http.Handler {
	limited := map[string]http.Handler{}
	for plan, rate := range c.rates {
		limited[plan] = rate.Middleware(apiKey)(next)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch plan, err := c.plans.Get(apiKey(r)); {
		case limited[plan] != nil:
			limited[plan].ServeHTTP(w, r)
		case err == nil || errors.Is(err, dict.ErrNotFound):
			http.Error(w, "unknown API key", http.StatusUnauthorized)
		default:
			unavailable(w, r, err)
		}
	})
}

func (c *customers) changePlan(w http.ResponseWriter, r *http.Request) {
	if own, _ := c.plans.Get(apiKey(r)); own != "admin" {
		http.Error(w, "only for the admin", http.StatusForbidden)
		return
	}
	plan, err := io.ReadAll(r.Body)
	if err != nil || plans[string(plan)] == 0 || len(r.PathValue("key")) > 100 {
		http.Error(w, "no such plan, or the key is too long", http.StatusBadRequest)
		return
	}
	if _, err = c.db.Exec("INSERT OR REPLACE INTO keys VALUES (?, ?)", r.PathValue("key"), string(plan)); err == nil {
		err = c.publish(context.WithoutCancel(r.Context()))
	}
	if err != nil {
		unavailable(w, r, err)
	}
}
