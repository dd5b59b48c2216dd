-- In a request: a zone's entries expire by ngx.now(), to the millisecond.

local d = ngx.shared.dogs

local function ms() return math.floor(ngx.now() * 1000 + 0.5) end

local writes = {
    function(ttl) d:set("k", 1, ttl) end,
    function(ttl) d:delete("k") d:incr("k", 1, 0, ttl) end,
    function(ttl) d:set("k", 1) d:expire("k", ttl) end,
    function(ttl) d:set("k", 1) d:touch("k", ttl) end,
    function(ttl) d:set("k", 0, ttl) d:replace_value("k", 1) end,
    function(ttl) d:set("k", 0) d:cas("k", 0, 1, ttl) end,
}

-- nginx reads the wall clock and then the monotonic one. If the kernel displaces it
-- in between, they part as at a step of the wall clock, which a zone does not follow.
local ffi = require("ffi")
ffi.cdef('extern uintptr_t test_monotonic asm("ngx_current_msec");')
local function gap() return ms() - tonumber(ffi.C.test_monotonic) end

-- Returns false if the clocks parted.
local function follow(write, life)
    -- Time stands still in a handler, however long that runs.
    local began, first_gap, busy_until = ms(), gap(), os.clock() + 0.003
    while os.clock() < busy_until do end
    write(life / 1000)
    assert(life == 2 or d:ttl("k") == life / 1000, d:ttl("k"))
    repeat
        if math.abs(gap() - first_gap) > 6 then return false end
        local age = ms() - began
        assert((d:get("k") ~= nil) == (age < life), ("a key of %d ms is wrong at %d ms"):format(life, age))
        ngx.update_time()
    until age >= life
    return true
end

for _, write in ipairs(writes) do
    for _, life in ipairs({ 1, 2, 3, 10 }) do
        local tries = 1
        while not follow(write, life) do
            tries = tries + 1
            assert(tries <= 20, "nginx's clocks keep parting")
            ngx.update_time()
        end
    end
end

-- A sleep that a signal interrupts can end a millisecond early, for both dicts.
local native = ngx.shared.cats
for _ = 1, 40 do
    d:set("k", 1, 0.005)
    native:set("k", 1, 0.005)
    ngx.sleep(0.005)
    assert(d:get("k") == native:get("k"), "the dicts differ after a sleep of the TTL")
end
