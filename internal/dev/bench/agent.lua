-- The agent inside a worker of nginx. Each task is the twin of the Go one of
-- its name, and runs on a native dict or, where there is none of the job's
-- name, on a zone through shdict.lua. A task that is not here is a file of its
-- name in this folder, which returns function(dict, job, now).

local ffi = require("ffi")
local traceinfo = require("jit.util").traceinfo

ffi.cdef([[
typedef struct { long sec, nsec; } bench_timespec;
int bench_clock(int, bench_timespec *) asm("clock_gettime");
]])

local CLOCK_MONOTONIC, timespec = 1, ffi.new("bench_timespec")

local function now()
    ffi.C.bench_clock(CLOCK_MONOTONIC, timespec)
    return tonumber(timespec.sec) * 1e9 + tonumber(timespec.nsec)
end

local function spin_until(t)
    while now() < t do end
end

local function key(i)
    return string.format("key:%012d", i)
end

local keys, key_count = {}, 0

local function need_keys(n)
    if n > key_count then
        for i = key_count, n - 1 do
            keys[i] = key(i)
        end
        key_count = n
        collectgarbage()
    end
end

local function value(size, letter)
    return size == 0 and 0 or string.rep(letter, size)
end

local VARIETY = 512

local function values_for(job)
    local values, varied = {}, job.Size < 0
    for i = 0, VARIETY - 1 do
        values[i] = varied and value(20 + math.floor(i * 481 / VARIETY), "a") or value(job.Size, i == 1 and "b" or "a")
    end
    return values
end

local tasks = {}

function tasks.fill(d, job)
    need_keys(job.Keys)
    local values, evicting = values_for(job), 0
    for i = 0, job.Keys - 1 do
        local k = i * math.max(job.Stride, 1) % job.Keys
        local ok, err, forcible = d:set(keys[k], values[k % VARIETY], job.TTL / 1000)
        assert(ok, err)
        if forcible then evicting = evicting + 1 end
    end
    return { Count = evicting }
end

-- Each run compiles a loop of its own, with the call written into it, so that
-- LuaJIT's trace is specialised as it would be in a handler.
local LOOP = [[
local d, keys, values, job, now = ...
local bxor, band, lshift, rshift, floor = bit.bxor, bit.band, bit.lshift, bit.rshift, math.floor
local x, scale, size = bit.tobit(job.Seed * 40503 + 1), job.Keys / 2^31, job.Size
local ttl, shared, mask = job.TTL / 1000, job.Rivals > 0, #values
local ffi, ngx_now = require("ffi"), ngx.now
local record, record_pointer = ffi.new("double[2]"), ffi.typeof("const double *")
local calls, good = 0, 0
repeat
    for _ = 1, 256 do
        x = bxor(x, lshift(x, 13))
        x = bxor(x, rshift(x, 17))
        x = bxor(x, lshift(x, 5))
        local k = floor(rshift(x, 1) * scale)
        local key, ok = keys[k], false
        %s
        if ok then good = good + 1 end
    end
    calls = calls + 256
until now() >= job.End
return { Calls = calls, Good = good, Nanos = now() - job.Start }
]]

local loop

-- compile fails unless LuaJIT makes one closed loop of machine code out of the
-- call, with no way through the interpreter. A call marked "-- stitched" is
-- exempt: nginx's list methods are C functions, at which every trace ends.
local function compile(d, job, values)
    local call = require("call_" .. job.Op)
    loop = assert(loadstring(LOOP:format(call)))
    local recording, compiled
    local function watch(event, trace, func)
        if event == "start" then
            recording = func
        elseif event == "stop" and recording == loop and traceinfo(trace).linktype == "loop" then
            compiled = true
        end
    end
    jit.flush()
    jit.attach(watch, "trace")
    for _ = 1, 50 do
        if compiled then break end
        loop(d, keys, values, job, now)
    end
    jit.attach(watch)
    assert(compiled or call:find("-- stitched", 1, true), "LuaJIT did not compile the loop")
end

-- Each timed run follows one of the same job that has no time.
function tasks.loop(d, job)
    need_keys(job.Keys)
    local values = values_for(job)
    if job.End == 0 then
        compile(d, job, values)
    end
    spin_until(job.Start)
    return loop(d, keys, values, job, now)
end

function tasks.fit(d, job)
    local v, n = value(job.Size, "a"), 0
    while true do
        local ok, err = d:safe_set(key(n), v)
        if not ok then
            assert(err == "no memory", err)
            return { Count = n }
        end
        n = n + 1
    end
end

function tasks.churn(d, job)
    local x, refused = bit.tobit(job.Seed * 40503 + 1), 0
    local function choose(n)
        x = bit.bxor(x, bit.lshift(x, 13))
        x = bit.bxor(x, bit.rshift(x, 17))
        x = bit.bxor(x, bit.lshift(x, 5))
        return math.floor(bit.rshift(x, 1) * n / 2^31)
    end
    for i = job.First, job.First + job.Keys - 1 do
        if not d:set(key(i), value(job.Size / 2 + choose(job.Size), "a")) then refused = refused + 1 end
        d:get(key(i - choose(math.min(i + 1, 2 * job.Keys))))
    end
    return { Count = refused }
end

-- Reading the keys coldest first leaves their order as it was.
function tasks.live(d)
    local bytes = 0
    for _, k in ipairs(d:get_keys(0)) do
        bytes = bytes + #k + #d:get(k)
    end
    return { Count = bytes }
end

function tasks.clear(d)
    d:flush_all()
    d:flush_expired()
    return {}
end

function tasks.list(d, job)
    for i = 1, job.Keys do
        assert(d:rpush("list", i) == i)
    end
    return {}
end

function tasks.probe(d)
    local worst = 0
    assert(d:set("ready", true))
    repeat
        local start = now()
        local stop = d:get("stop")
        local finish = now()
        worst = math.max(worst, finish - start)
        spin_until(finish + 20e3)
    until stop
    d:delete("stop")
    return { Nanos = worst }
end

local chores = {}

function chores.idle() spin_until(now() + 200e6) end
function chores.get_keys(d, job) assert(#d:get_keys(0) == job.Keys) end
function chores.flush_expired(d, job) assert(d:flush_expired() > job.Keys / 2) end
function chores.flush_all(d) d:flush_all() assert(not d:get(key(7))) end
function chores.delete(d) assert(d:delete("list")) end
function chores.overwrite(d) assert(d:set("list", 1)) end

function chores.evict(d)
    local filler = value(3000, "a")
    for i = 0, d:capacity() / #filler do
        assert(d:set(key(i), filler))
    end
    assert(d:llen("list") == 0)
end

function tasks.chore(d, job)
    repeat spin_until(now() + 100e3) until d:get("ready")
    d:delete("ready")
    local start = now()
    local ok, err = pcall(chores[job.Op], d, job)
    local finish = now()
    spin_until(finish + 5e6)
    assert(d:set("stop", true))
    assert(ok, err)
    return { Nanos = finish - start }
end

local function perform(line)
    local job = {}
    for name, text in line:gmatch('"(%a+)":"?([^",}]*)') do
        job[name] = tonumber(text) or text
    end
    ngx.shared[job.Zone] = ngx.shared[job.Zone] or require("shdict").attach(job.Zone)
    local fields = {}
    local task = tasks[job.Task] or require(job.Task)
    for name, n in pairs(task(ngx.shared[job.Zone], job, now)) do
        fields[#fields + 1] = string.format('"%s":%.0f', name, n)
    end
    return table.concat(fields, ",")
end

return function(_, address)
    local parent = ngx.socket.tcp()
    parent:settimeout(3600e3)
    assert(parent:connect(address))
    for line in function() return (parent:receive()) end do
        local ok, reply = pcall(perform, line)
        if not ok then
            reply = '"Err":"' .. tostring(reply):gsub('[%c"\\]', " ") .. '"'
        end
        assert(parent:send("{" .. reply .. "}\n"))
    end
end
