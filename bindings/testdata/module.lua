-- What the module does in plain LuaJIT, and beyond the native dict. The
-- argument names the case; the zone "dogs" of 1 MiB is in $SHDICT_DIR.

local ffi = require("ffi")
local shdict = require("shdict")

ffi.cdef("int fork(void); int waitpid(int, int *, int);")

local function is(want, ...)
    local parts = {}
    for i = 1, select("#", ...) do
        parts[i] = tostring((select(i, ...)))
    end
    local got = table.concat(parts, ", ")
    if got ~= want then
        error(("got %s, want %s"):format(got, want), 2)
    end
end

local function raises(text, ...)
    local ok, err = pcall(...)
    if ok or not err:find(text, 1, true) then
        error(("got %s, want an error with %s"):format(tostring(err), text), 2)
    end
end

local function in_child(fn)
    local pid, status = ffi.C.fork(), ffi.new("int[1]")
    if pid == 0 then
        fn()
        os.exit(0, true) -- runs the finalizers too
    end
    is(pid .. ", 0", ffi.C.waitpid(pid, status, 0), status[0])
end

local cases = {}

function cases.cas()
    local d = shdict.attach("dogs")
    is("true", d:cas("k", nil, nil))
    is("false, mismatch", d:cas("k", 1, 2))
    is("true", d:cas("k", nil, "1"))
    is("false, mismatch", d:cas("k", nil, 2))
    is("false, mismatch", d:cas("k", nil, nil))
    is("false, mismatch", d:cas("k", 1, 2))
    is("true", d:cas("k", "1", false, 1000, -3))
    is("false, -3", d:get("k"))
    assert(d:ttl("k") > 0)
    is("false, mismatch", d:cas("k", true, nil))
    is("true", d:cas("k", false, nil))
    is("nil", d:get("k"))
    is("nil, nil key", d:cas(nil, 1, 2))
    is("nil, bad value type", d:cas("k", {}, 2))
    raises('bad "exptime" argument', d.cas, d, "k", 1, 2, -1)
    raises('bad "flags" argument', d.cas, d, "k", 1, 2, 0, "x")
    raises('bad "zone" argument', d.cas, "k", 1, 2)
end

function cases.sessions()
    local d = shdict.attach("dogs")
    is("false, not found, false", d:replace_value("s:1", 1))
    d:set("s:1", 1, 1000, 7)
    is("true, nil, false", d:replace_value("s:1", "two"))
    assert(d:ttl("s:1") > 0 and d:ttl("s:1") <= 1000)
    is("true", d:touch("s:1", 5000))
    assert(d:ttl("s:1") > 1000)
    is("two, 7", d:get_and_delete("s:1"))
    is("nil", d:get_and_delete("s:1"))
    raises('bad "exptime" argument', d.touch, d, "s:1", -1)
    raises('bad "exptime" argument', d.touch, d, "s:1", 0 / 0)

    d:set("s:2", 1) d:set("s:3", 1) d:set("t", 1)
    is("nil, empty key", d:delete_prefix(""))
    is("2", d:delete_prefix("s:"))
    is("1", d:get("t"))
    d:flush_all()
    is("nil, not found", d:touch("t", 1000))

    is("true", d:try_lock("job"))
    is("nil, locked", d:try_lock("job"))
    is("true", d:unlock("job"))
    is("nil, not found", d:unlock("job"))
    is("nil, nil key", d:try_lock())
end

function cases.memory()
    local d, value = shdict.attach("dogs"), ("v"):rep(1000)
    local n = 0
    while d:safe_set(n, value) do
        n = n + 1
    end
    is("false, no memory, false", d:safe_add(n, value))
    is("true, nil, true", d:set(n, value))
    is("false, no memory, false", d:set(n, value:rep(2000)))
    is(value, d:get(n))
    repeat
        n = n + 1
    until select(3, assert(d:incr(n, 1, 0)))
end

function cases.sizes()
    local d = shdict.attach("large")
    for _, size in ipairs({ 0, 4096, 4097, 8194, 8195, 100000, 2 ^ 20, 2 ^ 20 + 1, 2 ^ 20 + 2, 1 }) do
        local value = ("0123456789"):rep(size / 10 + 1):sub(1, size)
        is("1", d:rpush("list", value))
        assert(d:lpop("list") == value, size)
        assert(d:set("k", value) and d:get("k") == value and d:get_stale("k") == value, size)
    end
    for i = 1, 1100 do
        d:set(i, i)
    end
    is("1024, 1101", #d:get_keys(), #d:get_keys(0))
end

function cases.expiry()
    local d = shdict.attach("dogs")
    d:set("k", 1, 0.0005)
    assert(d:ttl("k") ~= 0)
    d:set("k", 1, 1e15)
    assert(d:ttl("k") > 290 * 365 * 86400)
end

-- Go has stored NaNs whose bits are LuaJIT's other types.
function cases.nan()
    local d, box = shdict.attach("dogs"), ffi.new("union { double n; uint64_t bits; }")
    local function canonical(n)
        box.n = n
        assert(n ~= n and bit.band(box.bits, 0x7fffffffffffffffULL) == 0x7ff8000000000000ULL)
    end
    for i = 0, 999 do -- long enough to be compiled
        local key = "n" .. i % 5
        canonical(d:get(key))
        canonical((d:get_stale(key)))
        canonical(d:lpop("list"))
        canonical(d:rpop("list"))
    end
    for i = 0, 999 do
        canonical(d:incr("n" .. i % 5, 1))
    end
    canonical(d:get_and_delete("untouched0"))
    d:set("n", -1 / 0)
    is("-inf", d:get("n"))
end

function cases.attach()
    local dir = os.getenv("SHDICT_DIR")
    assert(shdict.attach("dogs") == shdict.attach("dogs"))
    shdict.attach("dogs", { dir = dir, owner = 7 }):set("k", 1)
    raises("cats", shdict.attach, "cats")
    raises("dogs", shdict.attach, "dogs", { dir = dir .. "/none" })
    raises("name of a zone", shdict.attach, "dogs\0")
    raises("name of a zone", shdict.attach, shdict, "dogs")
    raises("table of options", shdict.attach, "dogs", dir)
    raises('no option "size"', shdict.attach, "dogs", { size = 1 })
    raises("timeout must be", shdict.attach, "dogs", { timeout = "1s" })
    raises("only in nginx", shdict.adopt)
    raises("dir must be a path", shdict.attach, "dogs", { dir = 1 })
    raises("owner must be a numeric user id", shdict.attach, "dogs", { owner = "www-data" })
    raises("owner must be a numeric user id", shdict.attach, "dogs", { owner = -1 })

    ngx = { shared = {} } -- as a unit test of a handler would have it
    package.loaded.shdict = nil
    is("1", require("shdict").attach("dogs"):get("k"))

    local source = assert(io.open(package.searchpath("shdict", package.path))):read("*a")
    raises("belongs beside shdict.lua", loadstring(source, "@" .. dir .. "/shdict.lua")().attach, "dogs")
    -- musl is told by its lack of this function.
    source = source:gsub("gnu_get_libc_version", "no_such_function")
    raises("needs glibc: musl", loadstring(source, "@" .. dir .. "/shdict.lua")().attach, "dogs")
end

function cases.fork()
    in_child(function() shdict.attach("dogs"):set("k", "from a child") end)
    local d = shdict.attach("dogs")
    in_child(function()
        for _, method in ipairs({ "get", "delete", "lpop", "ttl", "capacity", "stats" }) do
            raises("does not survive a fork", d[method], d, "k")
        end
        raises("does not survive a fork", shdict.attach, "large")
    end)
    is("from a child", d:get("k"))
    is("spawned", io.popen("echo spawned"):read())
end

-- Each loop must become one trace that allocates nothing.
function cases.compiled()
    local d, looped = shdict.attach("dogs"), false
    local bodies = {
        'd:set("s", "value")', 'd:get("s")', 'd:get("none")', 'd:set("n", i, 1000, 3)', 'd:get("n")',
        'd:get_stale("n")', 'd:add("n", 1)', 'd:incr("n", 1)', 'd:incr("n", 1, 0, 1000)', 'd:ttl("n")',
        'd:expire("n", 1000)', 'd:cas("n", 1, 2)', 'd:delete("n")', 'd:rpush("l", i)', 'd:llen("l")', 'd:lpop("l")',
    }
    jit.attach(function(what, trace)
        looped = looped or what == "stop" and require("jit.util").traceinfo(trace).linktype == "loop"
    end, "trace")
    for _, body in ipairs(bodies) do
        local loop = loadstring("local d = ... for i = 1, 2000 do " .. body .. " end")
        jit.flush()
        looped = false
        loop(d)
        loop(d)
        collectgarbage("stop")
        local before = collectgarbage("count")
        loop(d)
        local kib = collectgarbage("count") - before
        assert(looped and kib < 2, ("%s: compiled %s, %g KiB allocated"):format(body, looped, kib))
    end
end

function cases.crossings()
    local load, crossings = ffi.load, 0
    local in_c = { shdict_strerror = true, shdict_free = true }
    function ffi.load(path)
        local lib = load(path)
        return setmetatable({}, { __index = function(_, name)
            crossings = crossings + (in_c[name] and 0 or 1)
            return lib[name]
        end })
    end
    local d, large = shdict.attach("dogs"), ("v"):rep(70000)
    local calls = {
        { "set", "k", large }, { "get", "k" }, { "get_stale", "k" }, { "add", "k", 1 }, { "safe_add", "k", 1 },
        { "replace", "k", 1 }, { "safe_set", "k", 2 }, { "incr", "k", 1, 0, 5 }, { "cas", "k", 3, 4 },
        { "expire", "k", 5 }, { "ttl", "k" }, { "delete", "k" }, { "lpush", "l", large:rep(3) }, { "rpush", "l", 1 },
        { "llen", "l" }, { "lpop", "l" }, { "get_keys" }, { "rpop", "l" }, { "flush_all" }, { "flush_expired" },
        { "capacity" }, { "free_space" }, { "stats" },
    }
    for _, call in ipairs(calls) do
        crossings = 0
        d[call[1]](d, unpack(call, 2))
        is(call[1] .. ", 1", call[1], crossings)
    end
end

-- A lock library deletes its key in a finalizer, which can run inside any method.
function cases.finalizers()
    local d, runs = shdict.attach("dogs"), 0
    d:set("other", "OTHER VALUE")
    local function arm()
        getmetatable(newproxy(true)).__gc = function()
            runs = runs + 1
            d:get("other") d:llen("none") d:delete("none")
            arm()
        end
    end
    jit.off()
    collectgarbage("setpause", 0)
    collectgarbage("setstepmul", 1e6)
    collectgarbage()
    arm()
    for i = 1, 200 do
        is("true, nil, false", d:set("k", "value" .. i, 1000, 7))
        is("value" .. i .. ", 7", d:get("k"))
        is("1", d:rpush("l", "element"))
        is("element", d:lpop("l"))
        is("2", #d:get_keys())
    end
    assert(runs > 1000, runs)
end

-- The test runs this as on a machine of 192 CPUs. Pops make Go collect garbage.
function cases.footprint()
    local function status(field)
        return tonumber(io.open("/proc/self/status"):read("*a"):match(field .. ":%s*(%d+)"))
    end
    local before = status("RssAnon")
    local d, value = shdict.attach("dogs"), ("v"):rep(1000)
    for _ = 1, 20000 do
        d:rpush("l", value)
        assert(d:lpop("l") == value)
    end
    local threads, kib = status("Threads"), status("RssAnon") - before
    assert(threads <= 16 and kib <= 12288, ("%d threads and %d KiB"):format(threads, kib))
end

cases[arg[1]]()
