//go:build linux

package nginxtest

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const confFormat = `%s
pid nginx.pid;
worker_processes %d;
%s
events {}
http {
    access_log off;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    client_max_body_size 64m;
    client_body_buffer_size 64m;
    lua_package_path "%s;";
    %s
    server {
        listen %s;
        location = /nginxtest-ready { return 200; }
        %s
    }
}
`

// write fills the prefix dir for a server on addr, with the directives first at the top.
func (c Config) write(dir, addr, first string) error {
	var main, luaPath strings.Builder
	for _, module := range slices.Concat(modules, c.Modules) {
		fmt.Fprintf(&main, "load_module %s;\n", module)
	}
	if os.Geteuid() == 0 {
		fmt.Fprintf(&main, "user %s;\n", cmp.Or(c.User, "root root"))
	}
	for _, variable := range c.Env {
		name, _, _ := strings.Cut(variable, "=")
		fmt.Fprintf(&main, "env %s;\n", name)
	}
	for _, folder := range append([]string{dir}, c.LuaPath...) {
		fmt.Fprintf(&luaPath, "%s/?.lua;", folder)
	}
	for name, text := range c.Files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	conf := fmt.Sprintf(confFormat, first, max(c.Workers, 1), main.String()+c.Main, luaPath.String(), c.HTTP, addr, c.Server)
	return os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(conf), 0o600)
}
