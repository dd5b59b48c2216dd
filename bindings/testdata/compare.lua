-- Makes the same random calls on a native dict and on ours, inside nginx, and
-- compares every result, every raised error and, after each call, the LRU order.
-- Both functions of the module give the outcomes seen, or raise at a difference.

local ffi = require("ffi")

local NIL, SELF, HEIR = {}, {}, {} -- stand for nil, the dict, and a table that inherits from it
local BRIEF = 0.001 -- a TTL that runs out before the next call; all others outlast the test

local named = setmetatable({}, { __tostring = function() return "a" end })
local junk = { NIL, true, false, "", "x", {}, print, ngx.null, io.stdout, ffi.new("int[1]") }

local function pool(good, odd)
    for _, v in ipairs(junk) do
        odd[#odd + 1] = v
    end
    return function()
        local from = math.random(8) == 1 and odd or good
        return from[math.random(#from)]
    end
end

local key = pool({ "a", "b", "c", "d", "e", "1", 1, 1.5, "\0\255" },
    { named, 7LL, 0 / 0, 1e100, ("k"):rep(65535), ("k"):rep(65536) })
local value = pool({ "v", "w", "", "12", "\0", 8, -0.5, 2 ^ 53, true, false, ("v"):rep(300) },
    { 0 / 0, -1 / 0, 1LL, ("v"):rep(4096), ("v"):rep(4097), ("v"):rep(70000) })
local ttl = pool({ 0, 1000, 2000.0019, 5000, NIL },
    { BRIEF, -1, -0.0001, "3000", "-1", 4000LL, -1LL, 0 / 0, 1 / 0, 1e16 })
local flags = pool({ 0, 1, 7, -1, NIL }, { 2 ^ 31 - 1, 2 ^ 31, -2 ^ 31, 2 ^ 32 + 5, 1.9, 0 / 0, "3", 7LL, 2 ^ 40 + 3LL })
local number = pool({ 1, -2, 0.25, 0 }, { "2", "0x10", 2LL, 0 / 0, 1 / 0 })
local count = pool({ 0, 1, 2, 3 }, { -1, "2", 1.9, 0.5, 2 ^ 32 + 1, 2 ^ 31, 0 / 0, 1LL })
local bad_self = pool({ NIL, HEIR, {}, { 1 }, "a", 1 }, {})

local store = { key, value, ttl, flags, least = 2 }
local on_key, push = { key, least = 1 }, { key, value, least = 2 }
local signatures = {
    get = on_key, get_stale = on_key, delete = on_key, ttl = on_key, lpop = on_key, rpop = on_key, llen = on_key,
    set = store, safe_set = store, add = store, safe_add = store, replace = store,
    incr = { key, number, number, ttl, least = 2 }, expire = { key, ttl, least = 2 },
    lpush = push, rpush = push,
    flush_expired = { count, least = 0 }, get_keys = { count, least = 0 },
    flush_all = { least = 0 }, capacity = { least = 0 }, free_space = { least = 0 },
}
local methods = {}
for name in pairs(signatures) do
    methods[#methods + 1] = name
end
table.sort(methods)

-- How a function is called decides how its errors name it and number its arguments.
local styles = {
    method = "return all(d:NAME(select(2, ...)))",
    field = "return all(d.NAME(...))",
    tail = "return d.NAME(...)",
    pcall = "return pcall(d.NAME, ...)",
}
local callers = {}
for style, code in pairs(styles) do
    for _, name in ipairs(methods) do
        callers[style .. name] = assert(loadstring(
            "local function all(...) return ... end return function(d, ...) " .. code:gsub("NAME", name) .. " end",
            "=caller"))()
    end
end

local digests = setmetatable({}, { __index = function(known, s)
    known[s] = ngx.md5(s)
    return known[s]
end })

local function show(v)
    if type(v) == "string" then
        if #v > 1000 then
            return ("<%d bytes, md5 %s>"):format(#v, digests[v])
        end
        -- An error raised inside either module names a line of its own file.
        return ("%q"):format((v:gsub("^[^:]*shdict%.lua:%d+:", "module:")))
    elseif type(v) == "number" then
        return ("%.17g"):format(v)
    elseif type(v) == "table" and #v > 0 then
        local parts = {}
        for i, e in ipairs(v) do
            parts[i] = show(e)
        end
        return "{" .. table.concat(parts, ", ") .. "}"
    end
    return (type(v) == "table" and "{}") or tostring(v)
end

local function outcome(name, ok, ...)
    local parts, shape = { ok and "returns" or "raises" }, { name }
    for i = 1, select("#", ...) do
        local v = select(i, ...)
        if type(v) == "number" and name == "ttl" then
            -- The two clocks are read at different moments.
            v = v < 0 and -1 or v > 0 and math.floor(v / 1000 + 0.5) + 1 or 0
        elseif type(v) == "number" and name == "free_space" then
            v = 0 -- entries are smaller here
        end
        parts[i + 1] = show(v)
        shape[i + 1] = (type(v) == "number" or type(v) == "table") and type(v) or parts[i + 1]
    end
    return table.concat(parts, " "), table.concat(shape, " ")
end

local function draw()
    local name = methods[math.random(#methods)]
    if name == "flush_all" and math.random(4) > 1 then
        return draw()
    end
    local signature, style = signatures[name], "method"
    local n = math.random(signature.least, #signature)
    if math.random(20) == 1 then
        n = math.random(-1, #signature + 2)
    end
    local args = { SELF, n = n + 1 }
    for i = 1, n do
        args[i + 1] = (signature[i] or value)()
    end
    if n < 0 or math.random(8) == 1 then
        style = ({ "field", "tail", "pcall" })[math.random(3)]
        args[1] = math.random(2) == 1 and bad_self() or SELF
    end
    return name, style, args
end

local function call(d, name, style, args)
    local actual = {}
    for i = 1, args.n do
        local v = args[i]
        if rawequal(v, SELF) then
            actual[i] = d
        elseif rawequal(v, HEIR) then
            actual[i] = setmetatable({}, { __index = d })
        elseif not rawequal(v, NIL) then
            actual[i] = v
        end
    end
    return outcome(name, pcall(callers[style .. name], d, unpack(actual, 1, args.n)))
end

-- nginx's ttl says "not found" for an entry that expired exactly 5 ms ago, so
-- this waits until that moment too has passed.
local function outlast_brief()
    ngx.update_time()
    local deadline = ngx.now() + BRIEF + 0.007
    repeat
        if ngx.get_phase() == "init" then ngx.update_time() else ngx.sleep(0.002) end
    until ngx.now() > deadline
end

local function random_calls(native, ours, seed, calls)
    for name in pairs(getmetatable(native)) do
        assert(name == "__index" or signatures[name], "nginx has a method that is not compared: " .. name)
    end
    math.randomseed(seed)
    local seen, log = {}, {}
    for step = 1, calls do
        local name, style, args = draw()
        local want, shape = call(native, name, style, args)
        local got = call(ours, name, style, args)
        seen[shape] = true

        local shown = {}
        for i = 1, args.n do
            local v = args[i]
            shown[i] = rawequal(v, NIL) and "nil" or rawequal(v, SELF) and "d" or show(v)
            if rawequal(v, BRIEF) then
                outlast_brief()
            end
        end
        log[step] = ("%d %s %s(%s) %s"):format(step, style, name, table.concat(shown, ", "), want)
        if got == want then
            want, got = "keys " .. show(native:get_keys(0)), "keys " .. show(ours:get_keys(0))
        end
        if got ~= want then
            error(("\n%s\nnative: %s\nours:   %s\nafter:\n%s"):format(log[step], want, got, table.concat(log, "\n", math.max(1, step - 25))))
        end
    end
    return seen
end

-- The two dicts hold different amounts, so this compares them only when they are
-- empty and when they are full. Each must be smaller than the longest key.
local function lack_of_memory(native, ours)
    local seen = {}
    local function compare(name, ...)
        local args = { SELF, n = select("#", ...) + 1, ... }
        local want, shape = call(native, name, "method", args)
        local got = call(ours, name, "method", args)
        assert(got == want, ("%s(%s)\nnative: %s\nours:   %s"):format(name, show({ ... }), want, got))
        seen[shape] = true
    end
    local huge, long = ("k"):rep(65535), ("k"):rep(40)
    for _, name in ipairs({ "set", "add", "safe_set", "safe_add", "replace", "lpush", "rpush" }) do
        compare(name, "k", huge)
        compare(name, huge, 1)
    end
    compare("incr", huge, 1, 0)

    for _, d in ipairs({ native, ours }) do
        assert(d:rpush("list", 1))
        local n = 1000
        while d:safe_set(long .. n, 1) do
            n = n + 1
        end
        repeat until not d:rpush("list", 1)
    end
    for _, name in ipairs({ "safe_set", "safe_add", "lpush", "rpush" }) do
        compare(name, long .. "none", 1)
    end
    compare("lpush", "list", 1)
    compare("set", long .. "_set", 1)
    compare("add", long .. "_add", 1)
    compare("incr", long .. "incr", 1, 0)
    return seen
end

return { random_calls = random_calls, lack_of_memory = lack_of_memory }
