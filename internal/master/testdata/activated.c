/* A worker that knows systemd's library and nothing of shdict. It answers each
 * connection with what the library says of its sockets. */
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

int sd_listen_fds(int unset_environment);
int sd_is_socket(int fd, int family, int type, int listening);

int main(void) {
	int n = sd_listen_fds(1);
	if (n < 1)
		return 1;
	for (;;) {
		int conn = accept(3, NULL, NULL); /* fails unless the socket blocks */
		if (conn < 0)
			return 2;
		dprintf(conn, "%d sockets, inet %d, unix %d", n,
			sd_is_socket(3, AF_INET, SOCK_STREAM, 1), sd_is_socket(4, AF_UNIX, SOCK_STREAM, 1));
		close(conn);
	}
}
