-- nginx's own dicts: finding them, moving their contents to a zone, and turning
-- their tables into zones in place.

local parts = ...

local calls, dict, zones = parts.calls, parts.dict, parts.zones

local ADD = 2

local native = {}

function native.is(d) return type(d) == "table" and type(rawget(d, 1)) == "userdata" end

-- A list can only be read by taking its elements, so each is put back at the other end.
local function copy_list(from, handle, key, ms, opts)
    if opts == ADD and not calls.ttl(handle, key) then return nil end
    local err = calls.delete(handle, key)
    for _ = 1, from:llen(key) or 0 do
        local element = from:lpop(key)
        if element == nil then break end
        from:rpush(key, element)
        err = err or calls.push(handle, key, element, 0)
    end
    return err or ms > 0 and calls.expire(handle, key, ms)
end

-- Copies a native dict into its zone, coldest entry first. Returns a failure or nil,
-- and the count of entries that the zone refused.
function parts.helper.services.copy(spec, overwrite)
    local err, handle = zones.attach(spec)
    if err then return err end
    local from, opts, refused = ngx.shared[spec.name], overwrite and 0 or ADD, 0
    for _, key in ipairs(from:get_keys(0)) do
        local ttl, value, flags = from:ttl(key), from:get(key)
        local ms = math.floor((ttl or -1) * 1000 + 0.5)
        if ms >= 0 and value ~= nil then
            err = calls.set(handle, key, value, ms, flags or 0, opts)
        else
            err = ms >= 0 and flags == "value is a list" and copy_list(from, handle, key, ms, opts)
        end
        if err and err ~= "exists" then refused = refused + 1 end
    end
    return nil, refused
end

function native.empty(d)
    d:flush_all()
    d:flush_expired()
end

-- Makes a native dict's table the dict of a zone. nginx's methods refuse the table
-- from then on, so one that was saved earlier cannot write to the old memory.
function native.convert(d, zone)
    for name, added in pairs(getmetatable(d)) do
        if dict[name] == nil then dict[name] = added end
    end
    d[1] = zone
    setmetatable(d, dict)
end

local joined = false

-- In nginx all dicts have the same methods, so one taken from any dict works on any
-- other. This keeps that true where some dicts stay native.
function native.join_methods(methods)
    if joined then return end
    joined = true
    local istype, zone_type = require("ffi").istype, zones.type
    for name, theirs in pairs(methods) do
        local ours = dict[name]
        if type(theirs) == "function" and type(ours) == "function" and ours ~= theirs then
            local function either(...)
                local self = ...
                if type(self) == "table" and istype(zone_type, self[1]) then return ours(...) end
                return theirs(...)
            end
            methods[name], dict[name] = either, either
        end
    end
end

return native
