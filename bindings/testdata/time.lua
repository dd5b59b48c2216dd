-- In a request: a zone's entries expire by ngx.now(), to the millisecond.

local ffi = require("ffi")

-- A worker refreshes its two cached clocks only between events, so here they are the test's to move.
ffi.cdef([[
extern struct { long sec, msec; } *test_wall asm("ngx_cached_time");
extern long test_monotonic asm("ngx_current_msec");
]])

local function move(wall_ms, monotonic_ms)
    local wall = ffi.C.test_wall
    local ms = tonumber(wall.msec) + wall_ms
    wall.sec, wall.msec = wall.sec + math.floor(ms / 1000), ms % 1000
    ffi.C.test_monotonic = ffi.C.test_monotonic + monotonic_ms
end

local d, native = ngx.shared.dogs, ngx.shared.cats

-- A step of the wall clock has no effect. It also aligns the module's clock with nginx's monotonic one.
for _, step in ipairs({ 3600000, -7200000 }) do
    move(step, 0)
    d:set("k", 1, 10)
    move(-step, 0)
    assert(d:ttl("k") == 10, d:ttl("k"))
end

local writes = {
    function(ttl) d:set("k", 1, ttl) end,
    function(ttl) d:delete("k") d:incr("k", 1, 0, ttl) end,
    function(ttl) d:set("k", 1) d:expire("k", ttl) end,
    function(ttl) d:set("k", 1) d:touch("k", ttl) end,
    function(ttl) d:set("k", 0, ttl) d:replace_value("k", 1) end,
    function(ttl) d:set("k", 0) d:cas("k", 0, 1, ttl) end,
}

local ticks = 0
for _, write in ipairs(writes) do
    for _, life in ipairs({ 1, 2, 3, 10 }) do
        write(life / 1000)
        native:set("k", 1, life / 1000)
        -- Time stands still in a handler, however long that runs.
        local busy_until = os.clock() + 0.002
        while os.clock() < busy_until do end
        assert(life == 2 or d:ttl("k") == life / 1000, d:ttl("k"))
        for age = 0, life + 1 do
            assert((d:get("k") ~= nil) == (age < life), ("a key of %d ms is wrong at %d ms"):format(life, age))
            assert(d:get("k") == native:get("k"), ("the dicts differ on a key of %d ms at %d ms"):format(life, age))
            -- nginx's monotonic clock is coarse.
            ticks = ticks + 1
            move(1, ticks % 4 == 0 and 4 or 0)
        end
    end
end
ngx.update_time()
