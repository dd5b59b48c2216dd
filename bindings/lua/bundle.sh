#!/bin/sh
# Prints shdict.lua: the files of this folder joined into one, so that a site has
# a single Lua file to install. Each part is given the table of those before it.
set -eu
cd "$(dirname "$0")"

cat <<'EOF'
-- ngx.shared.DICT over shdict's zones, for OpenResty and plain LuaJIT.
--
--     init_by_lua_block { require("shdict").adopt() }
--
-- libshdict.so must lie beside this file, which "make lib" joins from the parts
-- in bindings/lua.

local parts = {}
EOF
for part in system nginx cycle library calls wire helper writelog zones dict options attach lifetime native adopt; do
	printf '\nparts.%s = (function(...)\n' "$part"
	cat "$part.lua"
	printf 'end)(parts)\n'
done
printf '\nreturn { adopt = parts.adopt, attach = parts.attach }\n'
