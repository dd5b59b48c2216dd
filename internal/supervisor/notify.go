//go:build linux

package supervisor

import (
	"net"
	"os"
	"time"
)

const notifySocket = "NOTIFY_SOCKET"

// notify is sd_notify(3). In an upgrade the old master speaks for the service
// until it names the new one as MAINPID.
func notify(log *logger, from *legacy, state string) {
	path := os.Getenv(notifySocket)
	if path == "" || from.upgrading() {
		return
	}
	conn, err := net.Dial("unixgram", path) // takes "@" for the abstract namespace too
	if err == nil {
		defer conn.Close()
		if err = conn.SetDeadline(time.Now().Add(time.Second)); err == nil {
			_, err = conn.Write([]byte(state))
		}
	}
	if err != nil {
		log.printf(levelWarn, "%s: %v", notifySocket, err)
	}
}

func (m *master) notify(state string) { notify(m.log, m.legacy, state) }
