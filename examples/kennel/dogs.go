package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
	"github.com/shdict/shdict/shm/topic"
)

type dog struct {
	Name string
}

// dogs serves a table of the database, through the cache.
type dogs struct {
	db      *sql.DB
	cache   *cache.Cache[dog]
	changes *topic.Topic
}

func newDogs(cacheZone, zone *dict.Dict, db *sql.DB, ttl time.Duration) (*dogs, error) {
	c, err := cache.New(cacheZone, "dogs", cache.Options[dog]{
		TTL: ttl, Stale: time.Hour, ErrorTTL: time.Second, LoadTimeout: 5 * time.Second, MaxLoads: 8, Local: 10_000,
		NotFound: func(err error) bool { return errors.Is(err, sql.ErrNoRows) },
		OnError:  func(err error) { log.Printf("%q", err) },
	})
	if err != nil {
		return nil, err
	}
	changes, err := topic.New(zone, "dogs", 1000)
	return &dogs{db, c, changes}, err
}

func (s *dogs) get(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	d, err := s.cache.Load(r.Context(), id, func(ctx context.Context) (d dog, ttl time.Duration, err error) {
		err = s.db.QueryRowContext(ctx, "SELECT name FROM dogs WHERE id = ?", id).Scan(&d.Name)
		return d, 0, err
	})
	switch {
	case errors.Is(err, sql.ErrNoRows) || errors.Is(err, dict.ErrKeyTooLong):
		http.NotFound(w, r)
	case err != nil:
		unavailable(w, r, err)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(d) // the client may have left
	}
}

// rename changes the database first, and then the cache. No worker then serves the old name.
func (s *dogs) rename(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	name, err := io.ReadAll(r.Body)
	if err != nil || len(id) > 100 {
		http.Error(w, "the name or the id is too long", http.StatusBadRequest)
		return
	}
	_, err = s.db.Exec("INSERT INTO dogs VALUES (?1, ?2, 0) ON CONFLICT DO UPDATE SET name = ?2", id, string(name))
	if err == nil {
		err = errors.Join(s.cache.Delete(id), s.changes.Publish(id))
	}
	if err != nil {
		unavailable(w, r, err)
	}
}

// events streams the ids of the dogs that any worker renames, until this one is to stop.
func (s *dogs) events(serving context.Context) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		defer context.AfterFunc(serving, cancel)()
		changes, err := s.changes.Subscribe()
		if err != nil {
			unavailable(w, r, err)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		for http.NewResponseController(w).Flush() == nil {
			id, err := changes.Next(ctx)
			if err != nil { // topic.ErrMissed too: the client connects again, and reads what it shows anew
				return
			}
			fmt.Fprintf(w, "data: %q\n\n", id)
		}
	}
}
