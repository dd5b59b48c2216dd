package shmfiber_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gofiber/fiber/v3"

	shmfiber "github.com/shdict/shdict/contrib/fiber"
	"github.com/shdict/shdict/dict"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func smallDict(t *testing.T) *dict.Dict {
	d, err := dict.New(dict.Config{Size: 64 << 10})
	must(t, err)
	return d
}

// storages returns both kinds, in one zone and of one name.
func storages(t *testing.T) (sessions, pages fiber.Storage) {
	d := smallDict(t)
	sessions, err1 := shmfiber.NewStorage(d, "a")
	pages, err2 := shmfiber.NewCacheStorage(d, "a")
	must(t, err1, err2)
	return sessions, pages
}

// wantStored fails unless key has want, or for "" is nil.
func wantStored(t *testing.T, s fiber.Storage, key, want string) {
	t.Helper()
	if got, err := s.GetWithContext(t.Context(), key); string(got) != want || (got == nil) != (want == "") || err != nil {
		t.Errorf("%.20s is %.20q, %v; want %q", key, got, err, want)
	}
}

func TestStorageKeepsFibersContract(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sessions, pages := storages(t)
		for _, pair := range [][2]fiber.Storage{{sessions, pages}, {pages, sessions}} {
			s, other, ctx, v := pair[0], pair[1], t.Context(), []byte("8")
			must(t, other.Set("kept", []byte("other"), 0))
			must(t, s.SetWithContext(ctx, "kept", v, 0), s.Set("brief", v, time.Minute), s.Set("", v, 0), s.Set("kept", nil, 0), s.Close())
			wantStored(t, s, "brief", "8")
			time.Sleep(time.Minute + time.Millisecond)
			for _, key := range []string{"brief", "", strings.Repeat("k", 1<<16)} {
				wantStored(t, s, key, "")
				must(t, s.Delete(key))
			}

			ended, cancel := context.WithCancel(ctx)
			cancel()
			_, err := s.GetWithContext(ended, "kept")
			for _, err := range []error{err, s.SetWithContext(ended, "kept", []byte("9"), 0), s.DeleteWithContext(ended, "kept"), s.ResetWithContext(ended)} {
				if !errors.Is(err, context.Canceled) {
					t.Errorf("with a context that has ended: %v", err)
				}
			}
			wantStored(t, s, "kept", "8")
			must(t, s.DeleteWithContext(ctx, "kept"))
			wantStored(t, s, "kept", "")
			must(t, s.Set("kept", v, 0), s.ResetWithContext(ctx))
			wantStored(t, s, "kept", "")
			wantStored(t, other, "kept", "other")
		}
	})
}

func TestAFullZoneRefusesSessionsAndDropsPages(t *testing.T) {
	sessions, pages := storages(t)
	must(t, pages.Set("page", []byte("old"), 0), pages.Set("page", make([]byte, 1<<20), 0))
	wantStored(t, pages, "page", "")
	var err error
	for i := 0; err == nil && i < 10_000; i++ {
		err = sessions.Set(strconv.Itoa(i), []byte("session"), 0)
	}
	if !errors.Is(err, dict.ErrNoMemory) {
		t.Errorf("a flood of sessions ended in %v", err)
	}
	must(t, pages.Set("page", make([]byte, 1000), 0))
	wantStored(t, sessions, "0", "session")
}
