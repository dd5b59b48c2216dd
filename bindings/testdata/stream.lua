-- Debian has no Lua module for stream {}, nor APISIX's lua {} block. This stands in for
-- both, from the init_by_lua of http {}.

local ffi = require("ffi")

local stream = {}

-- Returns a second instance of shdict.lua, which shares nothing with the first but nginx.
-- Its ngx.shared has tables of its own for the same native dicts, as another Lua state's would.
function stream.instance()
    local shared = {}
    for name, d in pairs(ngx.shared) do
        shared[name] = setmetatable({ d[1] }, getmetatable(d))
    end
    local config = setmetatable({ subsystem = "stream" }, { __index = ngx.config })
    local env = setmetatable({ ngx = setmetatable({ shared = shared, config = config }, { __index = ngx }) }, { __index = _G })
    env._G = env
    local shdict = setfenv(assert(loadfile(package.searchpath("shdict", package.path))), env)()
    package.loaded.stream_shared = shared
    return shdict
end

-- Adds modules of the two names to nginx's list, and makes a dict belong to the one for lua {}.
function stream.declare_in_lua_block(name)
    require("shdict") -- for its declarations
    local cycle, module_type = ffi.cast("void **", ffi.C.shdict_lua_cycle), "shdict_lua_module"
    local modules, count = ffi.cast("shdict_lua_module **", cycle[17]), 0
    assert(ffi.string(modules[0].name) == "ngx_core_module")
    while modules[count] ~= nil do
        count = count + 1
    end
    stream.names = { "ngx_stream_lua_module", "ngx_meta_lua_module" }
    for i, module_name in ipairs(stream.names) do
        local module = ffi.cast(module_type .. "*", ffi.C.shdict_lua_pcalloc(cycle[1], ffi.sizeof(module_type)))
        module.name, modules[count + i - 1] = module_name, module
    end
    for at = 18, 72 do
        local tail = ffi.cast("shdict_lua_cycle_tail *", cycle + at)
        if tail.zone_size == ffi.sizeof("shdict_lua_shm") then
            local part = tail.zones
            while ffi.string(part.elts[0].name, part.elts[0].name_len) ~= name do
                part = part.next -- at a cold start each part has one zone
            end
            part.elts[0].tag = modules[count + 1]
            return
        end
    end
    error("no list of shared memory")
end

return stream
