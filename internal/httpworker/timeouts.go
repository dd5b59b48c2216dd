package httpworker

import (
	"net/http"
	"time"
)

// timeouts bound what a slow client can hold on to.
type timeouts struct {
	header  time.Duration // to send a request's header
	request time.Duration // to send its body
	reply   time.Duration // to take a reply, or one item of a listing
	idle    time.Duration // between requests
	memory  time.Duration // for the budget to have room
}

var defaultTimeouts = timeouts{header: 10 * time.Second, request: time.Minute, reply: time.Minute, idle: 75 * time.Second, memory: 20 * time.Second}

// The server's ReadTimeout and WriteTimeout count from the request's header, and a request may
// wait for hours. So each phase sets its own deadlines. That fails only on a closed connection.

// beginBody also limits writes, since net/http may send "100 Continue", and reads the rest
// of a refused body before it sends the refusal.
func (c *call) beginBody() {
	t, control := c.api.timeouts, http.NewResponseController(c.w)
	end := time.Now().Add(t.request)
	_ = control.SetReadDeadline(end)
	_ = control.SetWriteDeadline(end.Add(t.memory + t.reply))
	c.readingBody = true
}

// endBody lifts the limit on writes before it passes, after which it could not be extended.
func (c *call) endBody() {
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Time{})
	c.readingBody = false
}

func (c *call) beginReply() {
	if !c.readingBody {
		_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(c.api.timeouts.reply))
	}
}
