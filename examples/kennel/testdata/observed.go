package main

// The test adds this file to the program. It makes each query for a dog pass through the
// test's own server first, which counts it, and can make it slow or fail.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	"modernc.org/sqlite"
)

func init() { sql.Register("observed", observedDriver{}) }

type observedDriver struct{}

func (observedDriver) Open(name string) (driver.Conn, error) {
	c, err := new(sqlite.Driver).Open(name)
	if err != nil {
		return nil, err
	}
	return observedConn{c, c.(driver.ExecerContext)}, nil
}

type observedConn struct {
	driver.Conn
	driver.ExecerContext
}

func (c observedConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if strings.Contains(query, "FROM dogs") {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, fmt.Sprint(os.Getenv("OBSERVER"), "/", args[0].Value), strings.NewReader(query))
		if err != nil {
			return nil, err
		}
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return nil, err
		}
		if resp.Body.Close(); resp.StatusCode != http.StatusOK {
			return nil, errors.New("the database is down")
		}
	}
	return c.Conn.(driver.QueryerContext).QueryContext(ctx, query, args)
}
