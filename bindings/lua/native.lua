-- nginx's own dicts: moving their contents to a zone, keeping them from coming back,
-- and turning their tables into zones in place.

local parts = ...
local ffi = require("ffi")

local cycle, dict, nginx, zones = parts.cycle, parts.dict, parts.nginx, parts.zones

parts.helper.services.copy = parts.calls.copy

local native = {}

function native.is(d) return type(d) == "table" and type(rawget(d, 1)) == "userdata" end

-- A reload reuses shared memory that has the same name, size and tag. With this tag,
-- which no module has, the next configuration gets an empty dict.
local RETIRED = ffi.cast("void *", 1)

-- Whether the configuration before this reload had a dict of that name, and has not retired it.
function native.was_in_use(name)
    local _, old = cycle.memory(name)
    return old ~= nil and old.tag ~= RETIRED
end

-- Whether nginx has given this configuration the memory that the one before has for a dict.
function native.is_reused(name)
    local memory, old = cycle.memory(name)
    return old ~= nil and old.addr == memory.addr
end

-- For the commit. The old cycle gets the tag too, or nginx would unmap the memory that both have.
function native.retire(name)
    local memory, old = cycle.memory(name)
    if native.is_reused(name) then old.tag = RETIRED end
    memory.tag = RETIRED
end

-- Returns the other of http and stream if its Lua state has this dict too, as it
-- has those of APISIX's lua {} block. A dict's tag is the module that declared it.
function native.also_in(name)
    local own, tag, modules = ngx.config.subsystem or "http", cycle.memory(name).tag, {}
    for module_name, module in cycle.modules() do
        modules[module_name] = module
    end
    local other = own == "http" and "stream" or "http"
    local block = modules["ngx_" .. other .. "_module"]
    return tag ~= modules["ngx_" .. own .. "_lua_module"] and modules["ngx_" .. other .. "_lua_module"]
        and block and cycle.has_block(block) and other
end

local function empty(d)
    d:flush_all()
    d:flush_expired()
end

-- Moves a native dict's contents to its zone: what init_by_lua stored before it called adopt,
-- and in the reload that adds adopt, the site's data. The old workers then still use the dict,
-- so it stays as it is, and the helper follows their changes until they have ended.
-- Returns a failure or nil, and the count of entries that the zone had no room for.
function native.move(spec, abandoned)
    local d, memory = ngx.shared[spec.name], cycle.memory(spec.name)
    local in_use = spec.was_native and native.is_reused(spec.name)
    local err, refused = nil, 0
    if in_use or not abandoned and d:get_keys(1)[1] then
        err, refused = zones.run(spec.user, "copy", spec, {
            address = tonumber(ffi.cast("uintptr_t", memory.addr)), size = tonumber(memory.size), overwrite = not spec.shared,
            workers = nginx.workers(), log = spec.followed and zones.of(spec).log or -1,
        })
    end
    if not (err or in_use) then empty(d) end
    return err, refused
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
    local istype, zone_type = ffi.istype, zones.type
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
